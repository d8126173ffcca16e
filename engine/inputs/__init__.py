"""What a caller gives: the sample, the settings and their defaults."""

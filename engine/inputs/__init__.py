"""What a caller gives: the sample, its screening and splits, and the settings."""

"""Who changed or downloaded what."""

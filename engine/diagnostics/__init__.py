"""What a finished fit says of itself: its warnings and its summary."""

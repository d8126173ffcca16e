"""The smoother `auto`: transforms, scales and a pilot, chosen from the data."""

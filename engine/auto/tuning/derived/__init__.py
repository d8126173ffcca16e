"""Finds the coordinates of `pilots/derived.py` in the rows that a tuning may see."""

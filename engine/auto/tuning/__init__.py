"""Learns the composite pilot from a table. `tune.py` has the steps."""

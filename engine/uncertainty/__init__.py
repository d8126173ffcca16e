"""Learns a model's intervals from the errors of held-out rows."""

"""Batch scoring of a stored dataset."""

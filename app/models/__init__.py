"""Stored models: versions, aliases, inspection, export and import."""

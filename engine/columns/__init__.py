"""Turns features into the columns that a pilot sees: gaps, dates, cycles and series."""

"""The next periods of each series, and their totals."""

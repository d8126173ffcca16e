"""The choice of k: criteria, search, cross-validation and forward selection."""

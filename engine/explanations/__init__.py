"""What each feature does in a model, overall and for one row."""

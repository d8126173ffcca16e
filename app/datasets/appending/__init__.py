"""A file of new rows joins a dataset, and is read as the old rows were."""

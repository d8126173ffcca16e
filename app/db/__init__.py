"""The database, which is the service's only state."""

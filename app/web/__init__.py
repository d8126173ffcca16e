"""HTTP: the application, and what every route shares."""

"""Which rows are held out, what is predicted for them, and how well."""

"""`ibr serve`: assembles the features into one application, and runs it."""

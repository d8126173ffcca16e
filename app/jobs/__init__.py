"""Background work. A job is a row, claimed under a lease and committed once."""

"""Arrays, threads and progress. Nothing here knows the method."""

"""Users' files are parsed in child processes, so that a parser's crash costs one request."""

"""The kit that routes are built from: bodies, uploads, answers and errors."""

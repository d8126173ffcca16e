"""Runs jobs of every kind: the supervisor, its child process, and Celery."""

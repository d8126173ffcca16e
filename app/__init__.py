"""The service around the engine."""

__version__ = "0.2.0"  # the build reads it from here

"""The Python client of ibr-service: a frame or a file in, a frame out."""

from ibr_client.client import Client, Dataset
from ibr_client.errors import IBRError, IBRWarning
from ibr_client.model import Model, Plot, Scoring

__version__ = "0.2.0"  # the build reads it from here

__all__ = ["Client", "Dataset", "IBRError", "IBRWarning", "Model", "Plot", "Scoring"]

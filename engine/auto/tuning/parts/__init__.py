"""The parts of the covariance that tuning learns, one in each file. Start at `part.py`."""

"""The scikit-learn estimator. Only `estimator.py` needs that library."""

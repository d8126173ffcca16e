"""The arrays of a model that an earlier release stored, as today's release has them."""

import numpy as np

from engine.prediction.named_arrays import Arrays, require


def upgraded(arrays: Arrays) -> Arrays:
    """Format 3 had one feature for the series, or -1, and their noise by its column's codes."""
    if "forecast.series" not in arrays:
        return arrays
    feature = arrays["forecast.series"]
    codes = arrays.get(f"codes.{feature}")
    noise = arrays.get("forecast.series_noise", np.empty(0))
    features, keys, of_keys = np.empty(0, np.int64), np.empty((1, 0)), np.ones(1)
    if codes is not None:
        require(codes.ndim == noise.ndim == 1 and codes.dtype.kind == "i", "forecast.series")
        # After the levels come a gap, which is one more series, and a new level.
        features, keys = feature[None], np.append(np.arange(len(codes) - 2), np.nan)[:, None]
        of_keys = (noise if len(noise) else of_keys).take(codes[:-1], mode="clip")
    forecast = {
        "series_features": features,
        "series_keys": keys,
        "series_noise": of_keys,
        "correlation": np.array(1.0),  # which was not measured, so totals get the widest interval
        "period": np.array(1.0),
        "origin": np.array(0.0),
        "is_seen": np.ones(1, np.int64),
        "closed": np.empty(0, np.int64),
        "closed_since": np.empty(0),
    }
    return {**arrays, **{f"forecast.{name}": array for name, array in forecast.items()}}

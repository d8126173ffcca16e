"""A small table of insurance policies, with a target of each kind."""

import numpy as np
import pandas as pd

FEATURES = ["age", "region"]


def policies(rows=300, seed=0):
    random = np.random.default_rng(seed)
    age = random.uniform(20, 70, rows).round(1)
    region = random.choice(["north", "south"], rows)
    years = random.uniform(0.2, 3, rows).round(2)
    risk = (45 - age) / 25 + 0.5 * (region == "north")
    lapsed = random.random(rows) < 1 / (1 + np.exp(-2 * risk))
    return pd.DataFrame(
        {
            "age": age,
            "region": region,
            "years": years,
            "claims": random.poisson(years * np.exp(risk)),
            "lapsed": np.where(lapsed, "Yes", "No"),
            "status": np.where(lapsed, "left", "stayed"),
            "code": np.where(lapsed, 1, 2),
            "plan": random.choice(["basic", "plus", "full"], rows),
        }
    )


def upload(api, frame):
    return api.upload(frame.to_csv(index=False))

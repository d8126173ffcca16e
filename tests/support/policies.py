"""A small table of insurance policies, with a target of each kind."""

import io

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


def scoring(api, model, frame, **options):
    request = {"model": model["id"], "dataset": upload(api, frame)["id"], **options}
    return api.finished(api.ok("POST", "/scorings", 202, json=request))


def scored(api, model, frame, **options):
    """The job, and its result as a frame."""
    job = scoring(api, model, frame, **options)
    assert job["status"] == "succeeded", job
    return job, pd.read_csv(io.BytesIO(api.get(f"/jobs/{job['id']}/result").content))

"""Writes a folder for tests/released/: what today's code stores, and what it then answers.

    .venv/bin/python -m tests.support.record_release tests/released/format-N

The folder gets each model's export, their `predictions.json`, the database and `openapi.json`.
`stored.json` has the database's keys, and what each workspace read from it.
"""

import gzip
import json
import sqlite3
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd

from tests.support.processes import Server, ibr
from tests.support.teams import bearer

# tests/app/test_released.py expects this many in every release's table.
TABLE_ROWS = 60
APPENDED_ROWS = 15
# The model "derived" has a table of its own, long enough for a ratio, a jump and scores of levels.
LONG_TABLE_ROWS = 240
CITIES = ["Lima", "Oslo", "Zürich"]
PLAIN = ["price", "city"]
FITS = {
    "auto": {"target": "sales", "features": [*PLAIN, "list_price", "wind"], "missing": "learn"},
    "auto-low-rank": {"target": "sales", "features": PLAIN, "rank": 20},
    "kernel": {"target": "sales", "features": PLAIN, "df": 1.2},
    "low-rank-duchon": {"target": "sales", "features": PLAIN, "smoother": "duchon", "rank": 20},
    "poisson": {"target": "visits", "features": PLAIN, "family": "poisson", "exposure": "hours"},
    "tweedie": {"target": "refunds", "features": PLAIN, "family": "tweedie", "tweedie_power": 1.3},
    "gamma": {"target": "sales", "features": PLAIN, "family": "gamma"},
    "yes-no": {"target": "stock", "features": PLAIN, "positive": "sold out"},
    "forecast": {"target": "orders", "features": ["day"], "time": "day"},
    "panel": {"target": "sales", "features": ["month", "price"], "time": "month", "groups": "city"},
    "time-zone": {"target": "calls", "features": ["at"], "time_zone": "Europe/Oslo"},
    "monotone": {"target": "sales", "features": PLAIN, "monotone": {"price": "decreasing"}},
}
MODELS = [*FITS, "derived"]
USUAL_ROW = {
    "month": "2023-06-01",
    "day": "2024-02-01",
    "at": "2024-03-30T09:00:00Z",
    "city": "Oslo",
    "price": 4.5,
    "list_price": 5.5,
    "wind": 12,
    "hours": 2,
}
# The second lies in the future, and after the clocks changed. The third has a gap.
ROWS = [
    USUAL_ROW,
    USUAL_ROW | {"month": "2024-11-01", "day": "2024-03-05", "at": "2024-04-02T09:00:00Z"},
    USUAL_ROW | {"city": "Lima", "price": 7, "list_price": 8, "wind": None, "hours": 0.5},
]
# Each key's options. The one that is to be valid must not expire while the tests exist.
KEYS = {
    "default": ["--role", "write"],
    "pricing": ["--role", "write", "--workspace", "pricing", "--expires-in", "36000"],
    "predict": ["--role", "predict", "--workspace", "pricing"],
    "expired": ["--role", "write", "--expires-in", "0.000001"],
    "revoked": ["--role", "write"],
}
# The most that the service allows, so that counts for drift can still be read years later.
DRIFT_HOURS = 100_000


def shop():
    """A target of each kind. The rows are three cities by month, and also one series by day."""
    random = np.random.default_rng(0)
    row = np.arange(TABLE_ROWS)
    month, city = np.divmod(row, len(CITIES))
    price = random.uniform(2, 8, TABLE_ROWS)
    hours = random.uniform(0.5, 3, TABLE_ROWS)
    noise = random.normal(size=(5, TABLE_ROWS))
    demand = np.exp(0.5 * city - 0.2 * (price - 5) + 0.2 * np.sin(month * np.pi / 6))
    # Every two hours, across the night in which Oslo's clocks go forward.
    at = pd.date_range("2024-03-28", periods=TABLE_ROWS, freq="2h", tz="UTC")
    local_hour = at.tz_convert("Europe/Oslo").hour.to_numpy()
    columns = {
        "month": (np.datetime64("2023-01") + month).astype("datetime64[D]").astype(str),
        "day": (np.datetime64("2024-01-01") + row).astype(str),
        "at": at.strftime("%Y-%m-%dT%H:%M:%SZ"),
        "city": np.array(CITIES)[city],
        "price": price,
        "list_price": 1.2 * price * np.exp(0.1 * noise[0]),
        "wind": np.where(row % 10 == 0, np.nan, random.uniform(0, 30, TABLE_ROWS)),
        "hours": hours,
        "sales": 10 * demand * np.exp(0.05 * noise[1]),
        "visits": random.poisson(2 * hours * demand),
        "refunds": random.gamma(random.poisson(demand), 3),
        "stock": np.where(np.log(demand) + 0.4 * noise[2] > 0.6, "sold out", "in stock"),
        "orders": 50 + np.cumsum(noise[3]) + 8 * (row % 7 >= 5),
        "calls": 20 - 10 * np.cos(local_hour * np.pi / 12) + noise[4],
    }
    return pd.DataFrame(columns).round(3)


def long_table():
    random = np.random.default_rng(1)
    city = np.arange(LONG_TABLE_ROWS) % len(CITIES)
    price = random.uniform(2, 8, LONG_TABLE_ROWS)
    noise = 0.1 * random.normal(size=(2, LONG_TABLE_ROWS))
    # These two give the Laplace factor and the short-range part something to follow.
    edge = (price < 4) * (noise[0] > 0)
    ripple = 0.4 * np.sin(9 * price)
    columns = {
        "city": np.array(CITIES)[city],
        "price": price,
        "list_price": 1.2 * price * np.exp(noise[0]),
        "fee": city + 3 * noise[0] + 2 * (price > 5) + edge + ripple + noise[1],
    }
    return pd.DataFrame(columns).round(3)


def run(*arguments, folder):
    done = ibr(*arguments, cwd=folder)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def make_keys(folder):
    keys = {name: run("keys", "create", name, *KEYS[name], folder=folder) for name in KEYS}
    run("keys", "revoke", "revoked", folder=folder)
    return keys


def fill_default(api):
    """Most models are fitted on an appended dataset, and one has an alias, counts and a scoring."""
    table = shop()
    api.upload(table[:-APPENDED_ROWS].to_csv(index=False), name="shop")
    more = {"file": ("more.csv", table[-APPENDED_ROWS:].to_csv(index=False).encode())}
    dataset = api.ok("POST", "/datasets/shop/rows", 201, files=more)
    for name, fields in FITS.items():
        api.fit(dataset, name=name, **fields)
    api.fit(api.upload(long_table().to_csv(index=False), name="fees"), "fee", name="derived")
    api.ok("PUT", "/models/auto/aliases/production", json={"version": 1})
    dearer = table.assign(price=table["price"] + 4)
    api.predict("auto@production", json.loads(dearer.to_json(orient="records")))
    scoring = {"model": "auto@production", "dataset": "shop", "interval": "prediction"}
    assert api.finished(api.ok("POST", "/scorings", 202, json=scoring))["status"] == "succeeded"


def fill_pricing(api):
    """The same names as in the default workspace, for other things."""
    dataset = api.upload(shop()[:30].to_csv(index=False), name="shop")
    api.fit(dataset, "orders", name="auto", features=PLAIN, df=1.2)


def predictions(api):
    fields = ("predictions", "lower", "upper", "std_errors")
    answers = {name: {} for name in MODELS}
    for name in MODELS:
        for interval in ("confidence", "prediction"):
            answer = api.predict(name, ROWS, interval=interval)
            answers[name][interval] = {field: answer[field] for field in fields}
    return {"rows": ROWS, "answers": answers}


def details(api):
    """What else a prediction can hold, for each model. The wording of a flag may change."""
    options = {"quantiles": [0.1, 0.9], "slopes": True}
    answers = {}
    for name in MODELS:
        answer = api.predict(name, ROWS, **options)
        flags = [{"row": flag["row"], "code": flag["code"]} for flag in answer["flags"]]
        answers[name] = {field: answer[field] for field in options} | {"flags": flags}
    return {"rows": ROWS, "options": options, "answers": answers}


def reads(api):
    """By path. Reading a dataset's rows adds an audit record, so those records are read last."""
    drift = f"/models/auto/drift?hours={DRIFT_HOURS}"
    paths = ["/datasets", "/models", "/jobs", "/models/auto/evaluations", drift]
    found = {path: api.read(path) for path in [*paths, "/datasets/shop/rows", "/audit"]}
    del found[drift]["since"]  # it moves with the clock
    return found


def write_json(path, content):
    path.write_text(json.dumps(content, indent=1) + "\n", encoding="utf-8")


def pack_database(source, target):
    copy = source.with_name("copy.db")
    with closing(sqlite3.connect(source)) as database, closing(sqlite3.connect(copy)) as backup:
        database.backup(backup)
    target.write_bytes(gzip.compress(copy.read_bytes(), mtime=0))


def record(target, scratch):
    keys = make_keys(scratch)
    with (
        Server(scratch) as server,
        server.client(headers=bearer(keys["default"])) as api,
        server.client(headers=bearer(keys["pricing"])) as pricing,
    ):
        fill_default(api)
        fill_pricing(pricing)
        write_json(target / "predictions.json", predictions(api))
        stored = {"keys": keys, "details": details(api)}
        write_json(target / "openapi.json", api.read("/openapi.json"))
        for name in MODELS:
            export = api.get(f"/models/{name}/export").raise_for_status()
            (target / f"{name}.ibr").write_bytes(export.content)

    # Without a worker, a job stays in the queue for a later release to run.
    with Server(scratch, "--no-worker") as server:
        with server.client(headers=bearer(keys["default"])) as api:
            api.ok("POST", "/fits", 202, json={"dataset": "shop", "like": "kernel"})
            stored["reads"] = {"default": reads(api)}
        with server.client(headers=bearer(keys["pricing"])) as pricing:
            stored["reads"]["pricing"] = reads(pricing)
    write_json(target / "stored.json", stored)
    pack_database(scratch / "ibr.db", target / "ibr.db.gz")


def main(folder):
    target = Path(folder)
    if target.exists():
        sys.exit(f"{target} exists, and what a release stored is never written again.")
    target.mkdir(parents=True)
    with tempfile.TemporaryDirectory() as scratch:
        record(target, Path(scratch))


if __name__ == "__main__":
    main(*sys.argv[1:])

"""Appended datasets share their rows: deletions, races, limits, retries and earlier releases."""

import gzip
import random
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
import sqlalchemy as sa

from tests.support.appends import append, column_of, rows_of, scored, send, written
from tests.support.data import ROOT
from tests.support.in_process import InProcess
from tests.support.processes import Server
from tests.support.tables import as_csv, assert_problem, codes
from tests.support.teams import member

MOST_ROWS, MOST_BYTES = 6000, 60_000


@pytest.fixture(scope="session")
def limited(new_database, tmp_path_factory):
    folder = tmp_path_factory.mktemp("appends")
    limits = {"max_rows": MOST_ROWS, "max_stored_bytes": MOST_BYTES}
    with Server(folder, "--no-worker", database_url=new_database(), **limits) as server:
        yield server
    assert "Traceback" not in server.log


@pytest.fixture
def team(limited, name):
    """A client in an empty workspace, which has the test's name."""
    with member(limited, name) as api:
        yield api


@pytest.fixture
def stored(limited, name):
    """Gives the bytes and the batches that the database holds for that workspace."""
    engine = sa.create_engine(limited.settings["database_url"], poolclass=sa.NullPool)

    def look():
        figures = {"blobs": "sum(length(data))", "stored_bytes": "sum(size)"}
        figures["dataset_batches"] = "count(*)"
        with engine.connect() as connection:
            held, counted, batches = (
                connection.scalar(sa.text(f"SELECT {what} FROM {table} WHERE workspace = '{name}'"))
                for table, what in figures.items()
            )
        assert held == counted
        return held or 0, batches

    return look


def month(number, rows=3):
    return as_csv({"x": [number * 10_000 + row + 0.5 for row in range(rows)], "y": [1.5] * rows})


def grown(api, months):
    """A chain with a few forks, and for each dataset the values that it must have."""
    first = api.upload(month(0))
    expected = {first["id"]: column_of(api, first, "x")}
    for number in range(1, months):
        old = list(expected)[-1 if number % 5 else -3]
        new = append(api, old, month(number), branch=True)
        expected[new["id"]] = expected[old] + [number * 10_000 + row + 0.5 for row in range(3)]
    return expected


@pytest.mark.sql
@pytest.mark.slow
def test_deleting_in_any_order_leaves_the_others_whole_and_at_last_nothing(team, stored):
    expected = grown(team, 12)
    for doomed in random.Random(0).sample(list(expected), len(expected)):
        team.ok("DELETE", f"/datasets/{doomed}", 204)
        del expected[doomed]
        assert {each: column_of(team, {"id": each}, "x") for each in expected} == expected
        needed = {value // 10_000 for values in expected.values() for value in values}
        assert stored()[1] == len(needed)
    assert stored() == (0, 0)


@pytest.mark.sql
@pytest.mark.slow
def test_deletions_and_appends_at_once_lose_and_leak_nothing(team, stored):
    expected = grown(team, 12)

    def act(step):
        is_deletion, dataset = step
        return (
            team.delete(f"/datasets/{dataset}")
            if is_deletion
            else send(team, dataset, month(99), branch=True)
        )

    steps = [(is_deletion, each) for each in expected for is_deletion in (False, True)]
    with ThreadPoolExecutor(6) as pool:
        responses = list(pool.map(act, random.Random(1).sample(steps, len(steps))))
        assert {response.status_code for response in responses} <= {201, 204, 404}
        made = [response.json() for response in responses if response.status_code == 201]
        assert made
        for dataset in made:
            assert column_of(team, dataset, "x")[:-3] == expected[dataset["appended_to"]]
        last = pool.map(act, [(True, dataset["id"]) for dataset in made])
        assert {response.status_code for response in last} == {204}
    assert stored() == (0, 0)


@pytest.mark.sql
def test_appends_to_one_name_at_once_all_reach_its_newest_dataset(team):
    team.upload(month(0), name="sales")
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda number: append(team, "sales", month(number)), range(1, 5)))
    months = [value // 10_000 for value in column_of(team, team.read("/datasets/sales"), "x")]
    assert sorted(months) == sorted([*range(5)] * 3)


@pytest.mark.sql
def test_no_append_leaves_out_an_earlier_one_unasked(team):
    first = team.upload(month(0), name="sales")
    with ThreadPoolExecutor(3) as pool:
        responses = list(pool.map(lambda number: send(team, first, month(number)), (1, 2, 3)))
    made, *refused = sorted(responses, key=lambda each: each.status_code)
    for each in refused:
        assert_problem(each, 409, "dataset_superseded", made.json()["id"])
    assert team.read("/datasets/sales") == made.json()
    branch = team.ok("POST", f"/datasets/{first['id']}/rows?branch=true", 201, content=month(4))
    for mistake in (made.json(), branch):
        team.ok("DELETE", f"/datasets/{mistake['id']}", 204)
    assert append(team, first, month(5))["rows"] == 6


@pytest.mark.sql
def test_a_repeated_key_appends_once(team, limited, name):
    first = team.upload(month(0), name="sales")
    once = {"Idempotency-Key": "march"}
    with ThreadPoolExecutor(3) as pool:
        made = list(pool.map(lambda _: append(team, "sales", month(1), headers=once), range(3)))
    assert made == [team.read("/datasets/sales")] * 3
    assert made[0]["rows"] == 6
    assert_problem(send(team, "sales", month(2), headers=once), 422, "idempotency_key_reused")
    (record,) = team.read("/audit", object=made[0]["id"])["items"]
    details = {"name": "sales", "rows": 6, "appended_to": first["id"], "new_rows": 3}
    assert (record["action"], record["details"]) == ("dataset.create", details)
    with member(limited, f"other-{name}") as other:
        other.upload(month(0), name="sales")
        assert append(other, "sales", month(1), headers=once)["id"] != made[0]["id"]


@pytest.mark.sql
def test_shared_rows_count_once_and_the_limits_hold_for_all_together(team, stored):
    first = team.upload(month(0, rows=4000))
    size, _ = stored()
    assert MOST_BYTES / 2 < size < MOST_BYTES  # so a copy would not fit
    joined = append(team, first, month(1))
    with_new_rows, count = stored()
    assert (count, size < with_new_rows < 1.1 * size) == (2, True)
    team.ok("DELETE", f"/datasets/{first['id']}", 204)
    before = stored()
    assert before[0] > size
    assert_problem(send(team, joined, month(2, rows=2000)), 413, "6,003", "IBR_MAX_ROWS")
    assert_problem(send(team, joined, month(2, rows=1900)), 413, "storage_limit")
    assert stored() == before


@pytest.mark.parametrize("release", ["format-1", "format-2"])
def test_an_earlier_releases_dataset_takes_rows_and_its_models_are_refitted(release, tmp_path):
    database = gzip.decompress((ROOT / "tests/released" / release / "ibr.db.gz").read_bytes())
    (tmp_path / "ibr.db").write_bytes(database)
    with InProcess(tmp_path) as server:
        api = server.api
        for job in api.every("/jobs"):
            api.finished(job)
        old, model = api.read("/datasets/shop"), api.read("/models/gaussian")
        rows = rows_of(api, old)
        _, expected = scored(api, model, old)
        joined = append(api, old, written(pd.DataFrame(rows[:20]), "csv"))
        api.ok("DELETE", f"/datasets/{old['id']}", 204)

        assert "repeated_rows" in codes(joined)
        assert rows_of(api, joined) == rows + rows[:20]
        predictions = expected["prediction"].astype(float).tolist()
        found = scored(api, model, joined)[1]["prediction"].astype(float).tolist()
        assert found == pytest.approx(predictions + predictions[:20])
        again = api.fit(joined, None, like="gaussian")
        assert (again["name"], again["version"]) == ("gaussian", model["version"] + 1)
        assert again["rows"] > model["rows"]
        assert again["settings"] == model["settings"] | {
            "max_df": pytest.approx(again["rows"] * 2 / 3),
            "target_scale": again["settings"]["target_scale"],
        }

"""How live counts are kept: replicas, outages, expiry, bounds and workspaces."""

import gzip
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest
import sqlalchemy as sa

from app.callers import Caller
from app.config import Config
from app.db import blobs
from app.db.migrate import open_database
from app.db.schema import drift_counts, drift_profiles, model_evaluations
from app.db.workspace import Workspace
from app.drift import counting, history, store, training
from app.drift.counting import LiveCounts
from app.jobs.schemas import Evaluation, ScoringResult
from app.models import archive
from app.models import store as models
from app.models.catalog import load
from app.operations.model_metrics import ModelMetrics
from tests.support.data import ROOT
from tests.support.drift import batch_of
from tests.support.in_process import InProcess
from tests.support.processes import eventually
from tests.support.tables import assert_problem

RELEASED = ROOT / "tests/released"
TRAINING_ROWS = 60


class Stored:
    """A model of the first release in a workspace, with its training rows to serve again."""

    def __init__(self, database, owner="red"):
        self.owner = owner
        self.workspace = Workspace(database, Caller(owner, "tester", "key"))
        self.id = archive.restore(Config(), self.workspace, RELEASED / "format-1/auto.ibr", "m")
        with self.workspace.read() as connection:
            self.served = load(connection, self.id)
        self.x, self.fitted = models.training_arrays(self.workspace, self.id, "x", "fitted")

    def serve(self, live):
        live.note(self.owner, self.served, self.x, None, self.fitted, None, 0)

    def counted(self):
        with self.workspace.read() as connection:
            return store.counts_since(connection, [self.id], 0).get(self.id)

    def evaluate(self, job_id):
        figures = dict.fromkeys(("rmse", "mae", "r_squared", "coverage"), 1.0)
        evaluation = Evaluation(rows=1, interval="prediction", level=0.95, **figures)
        result = ScoringResult(rows=1, scored=1, flags={}, columns=[], evaluation=evaluation)
        with self.workspace.write() as connection:
            history.record(
                connection, result, model_id=self.id, job_id=job_id, dataset_id="", dataset_name=""
            )


@pytest.fixture
def database(new_database):
    with closing(open_database(Config(database_url=new_database()))) as opened:
        yield opened


@pytest.fixture
def model(database):
    return Stored(database)


@pytest.fixture
def live(database):
    return LiveCounts(Config(), database)


def rows_in(database, table):
    with database.read() as connection:
        return connection.scalar(sa.select(sa.func.count()).select_from(table))


@pytest.mark.sql
def test_replicas_add_their_counts_and_lose_none(database, model):
    def replica(_):
        own = LiveCounts(Config(), database)
        for _ in range(5):
            model.serve(own)
            own.flush()

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(replica, range(4)))
    once = store.find_profile(model.workspace, model.served).count(batch_of(model.x, model.fitted))
    assert model.counted().rows == 20 * TRAINING_ROWS
    assert (model.counted().counts == 20 * once).all()


def test_noting_makes_no_query_and_a_stop_stores_what_is_left(database, model, live):
    statements = []
    sa.event.listen(database.engine, "before_cursor_execute", lambda *call: statements.append(call))
    model.serve(live)
    assert statements == []
    with live:
        model.serve(live)
    assert eventually(model.counted).rows == 2 * TRAINING_ROWS


@pytest.mark.sql
def test_a_stop_waits_for_as_long_as_counts_are_being_stored(database, live, monkeypatch):
    stored = [Stored(database) for _ in range(3)]
    turns = threading.Semaphore(0)

    def add_in_turn(*arguments, add=store.add_counts):
        turns.acquire()
        add(*arguments)

    def wait_for_one_transaction(_):
        left = sum(each.counted() is None for each in stored)
        turns.release()
        eventually(lambda: not left or sum(each.counted() is None for each in stored) < left)
        eventually(lambda: not left or live._advanced.is_set())

    monkeypatch.setattr(counting, "MODELS_AT_ONCE", 1)
    monkeypatch.setattr(store, "add_counts", add_in_turn)
    monkeypatch.setattr(live._thread, "join", wait_for_one_transaction)
    with live:
        for each in stored:
            each.serve(live)
    assert [each.counted().rows for each in stored] == [TRAINING_ROWS] * 3


def test_counts_outlast_an_outage_and_are_added_once(database, model, live, monkeypatch):
    def away(*_):
        raise sa.exc.TimeoutError("the database is not answering")

    model.serve(live)
    live.flush()
    with monkeypatch.context() as patch:
        patch.setattr(database, "_connect", away)
        patch.setattr(database, "write", away)
        model.serve(live)
        live.flush()
    assert model.counted().rows == TRAINING_ROWS
    live.flush()
    live.flush()
    assert (model.counted().rows, live.uncounted_rows) == (2 * TRAINING_ROWS, 0)


def test_rows_past_the_bound_go_uncounted_and_say_so(model, live, monkeypatch):
    monkeypatch.setattr(counting, "MOST_WAITING_CELLS", model.x.size)
    for _ in range(3):
        model.serve(live)
    live.flush()
    assert (model.counted().rows, live.uncounted_rows) == (TRAINING_ROWS, 2 * TRAINING_ROWS)


@pytest.mark.sql
def test_old_counts_expire(database, model, live):
    model.serve(live)
    live.flush()
    counted = model.counted()
    with model.workspace.write() as connection:
        for hours_ago in (2, 5):
            store.add_counts(
                connection, store.hour_of(time.time()) - hours_ago, {model.id: counted}
            )
    with LiveCounts(Config(drift_retention_hours=3), database):
        eventually(lambda: model.counted().rows < 3 * TRAINING_ROWS)
    assert model.counted().rows == 2 * TRAINING_ROWS


@pytest.mark.sql
def test_the_history_is_short_and_everything_goes_with_the_model(database, model, live):
    for number in range(history.KEPT_EVALUATIONS + 2):
        model.evaluate(f"job_{number}")
    kept = history.page(model.workspace, model.id, history.Paging()).items
    assert [each.job_id for each in kept] == [f"job_{number}" for number in range(51, 1, -1)]
    model.serve(live)
    live.flush()
    unprofiled = Stored(database)
    for each in (model, unprofiled):
        each.serve(live)  # still waiting when the model goes
        models.delete(each.workspace, each.id)
    live.flush()
    tables = (drift_profiles, drift_counts, model_evaluations)
    assert [rows_in(database, table) for table in tables] == [0, 0, 0]
    assert live.uncounted_rows == 0


@pytest.mark.sql
def test_metrics_name_only_the_busiest_models_that_the_caller_may_see(database, live):
    quiet, busy, theirs = Stored(database), Stored(database), Stored(database, "blue")
    for each, times in ((quiet, 1), (busy, 2), (theirs, 3)):
        for _ in range(times):
            each.serve(live)
    live.flush()

    def named(visible, most):
        found = [
            sample for each in ModelMetrics(visible, most).collect() for sample in each.samples
        ]
        return {(sample.labels["workspace"], sample.labels["version"]) for sample in found}

    assert named(database, 2) == {("blue", "1"), ("red", "2")}
    assert named(quiet.workspace, 2) == {("red", "1"), ("red", "2")}
    assert named(quiet.workspace, 1) == {("red", "2")}


@pytest.mark.parametrize("order", "CF")
def test_a_large_models_rows_are_sampled_a_chunk_at_a_time(model, monkeypatch, order):
    monkeypatch.setattr(blobs, "CHUNK_BYTES", 256)
    monkeypatch.setattr(training, "MOST_ROWS", 25)
    bundle = models.bundle(model.workspace, model.id)
    bundle.arrays["training.x"] = np.array(model.x, order=order)
    with model.workspace.write() as connection:
        served = load(connection, models.insert(connection, bundle, None, None))
    sample = training.read_training(model.workspace, served)
    rows = [model.fitted.tolist().index(value) for value in sample.fitted]
    assert len(set(rows)) == 25
    assert np.array_equal(sample.x, model.x[rows])


@pytest.mark.parametrize("release", ["format-1", "format-2"])
def test_models_from_before_drift_have_it_and_counting_can_be_off(release, tmp_path):
    packed = (RELEASED / release / "ibr.db.gz").read_bytes()
    (tmp_path / "ibr.db").write_bytes(gzip.decompress(packed))
    with InProcess(tmp_path, drift_counting=False) as server:
        api = server.api
        rows = api.every("/datasets/shop/rows")
        for model in api.every("/models"):
            request = {"model": model["id"], "dataset": "shop"}
            drift = api.ok("POST", "/scorings?wait=60", 202, json=request)["result"]["drift"]
            assert (drift["rows"], drift["drifted"]) == (TRAINING_ROWS, False)
        api.predict("auto", rows)
        assert_problem(api.get("/models/auto/drift"), 409, "IBR_DRIFT_COUNTING")
        assert "\nibr_drift_uncounted_rows_total " in api.get("/metrics").text
    with closing(open_database(Config(database_url=f"sqlite:///{tmp_path}/ibr.db"))) as database:
        assert rows_in(database, drift_counts) == 0

"""The client against a real server, whose limit of 150 rows makes it send batches."""

import pickle
import threading

import numpy as np
import pandas as pd
import polars as pl
import pytest

from ibr_client import Client, IBRError, IBRWarning
from tests.support.data import EXAMPLES
from tests.support.processes import Server, eventually, free_port
from tests.support.tables import ENDLESS, shop

OZONE = EXAMPLES / "ozone.csv"
pytestmark = pytest.mark.filterwarnings("ignore::ibr_client.IBRWarning")


@pytest.fixture(scope="module")
def frame():
    frame = pd.DataFrame(shop(200)).drop(columns="note").set_index("order_id")
    return frame.assign(day=pd.to_datetime(frame["day"]), city=frame["city"].astype("category"))


@pytest.fixture(scope="module")
def model(client, frame):
    return client.fit(frame, target="sales", name="<shop>", missing="drop")


@pytest.fixture(scope="module")
def expected(server, model, frame):
    rows = frame.assign(day=frame["day"].astype(str)).to_dict("records")
    return [
        p
        for half in (rows[:100], rows[100:])
        for p in server.api.predict(model.id, half)["predictions"]
    ]


def test_pandas_keeps_its_index_and_a_bad_row_its_place(model, frame, expected):
    new = frame.iloc[::-1].copy()
    new.iloc[1, new.columns.get_loc("price")] = np.nan
    found = model.predict(new, interval="prediction")
    assert list(found) == ["prediction", "lower", "upper", "std_error", "flag"]
    assert found.index.equals(new.index)
    assert found["prediction"].tolist() == pytest.approx(
        [expected[-1], np.nan, *expected[-3::-1]], nan_ok=True
    )
    assert found["flag"].iloc[:2].tolist() == [None, "missing_value"]
    assert model.predict(new[:0]).shape == (0, 2)


def test_every_kind_of_table_gets_its_own_kind_back(model, frame, expected, tmp_path):
    frame.to_csv(path := tmp_path / "new.csv")  # too many rows at once, so it becomes a scoring
    for table, kind in [
        (pl.from_pandas(frame), pl.DataFrame),
        (path, pd.DataFrame),
        (frame.set_index("day"), pd.DataFrame),
    ]:
        found = model.predict(table, slopes=True)
        assert (type(found), list(found["prediction"])) == (kind, pytest.approx(expected))
        assert np.mean(list(found["slope_price"])) == pytest.approx(-1, abs=0.05)
    assert model.predict(frame.to_dict("records")[:1]) == [
        {"prediction": pytest.approx(expected[0]), "flag": None}
    ]


@pytest.mark.slow
def test_pandas_needs_no_pyarrow(client, frame, expected, monkeypatch):
    def absent(*_, **__):
        raise ImportError

    monkeypatch.setattr(pd.DataFrame, "to_parquet", absent)
    model = client.fit(frame, "sales")
    assert model.predict(frame)["prediction"].tolist() == pytest.approx(expected)
    assert (
        model.predict(frame[:2].assign(**dict.fromkeys(model.features)))["flag"].tolist()
        == ["missing_value"] * 2
    )


@pytest.mark.slow
def test_explanations_effects_and_plots(model, frame):
    found = model.predict(frame[:3], explain=True)
    assert found.filter(regex="baseline|contribution").sum(axis=1).tolist() == pytest.approx(
        found["prediction"].tolist()
    )
    assert next(iter(model.effects())) == "day"
    assert "<svg" in model.plot("surface", x="day", y="price")._repr_svg_()
    errors = frame["sales"] - model.predict(frame)["prediction"]
    assert model.evaluate(frame)["rmse"] == pytest.approx((errors**2).mean() ** 0.5)
    assert "&lt;shop&gt;@1" in model._repr_html_()


def test_versions_aliases_and_export(client, model, frame, tmp_path):
    model.export(tmp_path / "shop.ibr")
    copy = client.import_model(tmp_path / "shop.ibr")
    copy.set_alias("production")
    assert (client.model("<shop>@production").id, copy.aliases) == (copy.id, ["production"])
    assert [each.version for each in model.versions()] == [2, 1]
    copy.remove_alias("production")
    copy.delete()
    assert [each.id for each in client.models("<shop>")] == [model.id]


def test_errors_and_warnings_carry_the_servers_codes(client, server):
    before = len(server.api.every("/datasets"))
    with pytest.raises(IBRError, match="'O3'") as caught:
        client.fit(OZONE, "O4")
    error = pickle.loads(pickle.dumps(caught.value))
    assert (error.code, error.status, len(server.api.every("/datasets"))) == (
        "unknown_column",
        422,
        before,
    )
    with pytest.warns(IBRWarning) as warned:
        dataset = client.upload([{"t": t} for t in (1, 2, 3, -999, "oops")])
    with pytest.warns(IBRWarning):
        mended = client.reread(dataset, **dataset.questions[0]["choices"][0]["overrides"])
    assert (warned[0].message.code, mended.questions) == ("stray_values", [])
    with pytest.raises(IBRError, match="ibr serve"), Client(f"127.0.0.1:{free_port()}") as absent:
        absent.models()


@pytest.mark.slow
def test_an_interrupt_cancels_the_fit(client, server):
    def interrupt(stage, done):
        if stage == "searching":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        client.fit(OZONE, "O3", progress=interrupt, **ENDLESS)
    assert server.api.read("/jobs", limit=1)["items"][0]["status"] == "cancelled"


@pytest.mark.slow
def test_a_full_queue_and_a_restart_are_waited_out_and_make_one_job(tmp_path):
    with (
        Server(tmp_path, max_queued_jobs=1, worker_lanes="long") as server,
        Client(server.url) as client,
    ):
        blocker, fitted = server.api.submit(server.api.example(), "O3"), []
        fitting = threading.Thread(target=lambda: fitted.append(client.fit(OZONE, "O3", df=1.1)))
        fitting.start()
        eventually(lambda: [each for each in server.events("request") if each["status"] == 429])
        server.api.ok("POST", f"/jobs/{blocker['id']}/cancel")
        server.settings.pop("worker_lanes")
        server.restart()
        fitting.join()
        assert (fitted[0].iterations, len(server.api.every("/jobs"))) == (64, 2)


@pytest.mark.slow
def test_numpys_types_and_numbered_columns_serve_as_settings(client, tmp_path):
    frame = pd.DataFrame(np.random.default_rng(0).random((40, 4)))
    model = client.fit(frame, 3, features=frame.columns[:2], df=1.5, iterations=np.int64(5))
    assert (model.target, model.features, model.iterations) == ("3", ["0", "1"], 5)
    with model.scoring(frame, interval="prediction", level=np.float32(0.5)) as done:
        done.write(path := tmp_path / "scored.parquet")
    found = model.predict(frame, interval="prediction", level=np.float32(0.5))
    assert pd.read_parquet(path)["upper"].tolist() == pytest.approx(found["upper"].tolist())
    with pytest.raises(ValueError, match="format='png'"):
        model.plot().save(tmp_path / "effects.png")


@pytest.mark.slow
def test_a_category_of_days_matches_their_text(client):
    days = pd.Timestamp("2024") + pd.to_timedelta(np.arange(40) % 4, unit="D")
    frame = pd.DataFrame({"day": pd.Categorical(days), "y": np.arange(40) % 4 + np.arange(40) / 99})
    found = client.fit(frame, "y").predict([{"day": "2024-01-03"}])
    assert found == [{"prediction": pytest.approx(2.2, abs=0.1), "flag": None}]


def test_deleting_a_dataset_warns_of_its_models(client):
    dataset = client.upload(OZONE)
    model = client.fit(dataset, "O3", df=1.1)
    with pytest.warns(IBRWarning, match=model.id):
        client.delete_dataset(dataset)

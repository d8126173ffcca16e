import io
import json
import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sqlalchemy as sa

from tests.support.data import OZONE_ROW, wendelberger
from tests.support.in_process import InProcess
from tests.support.processes import Process, Server, eventually, ibr
from tests.support.tables import SHOP_ROW, as_csv, assert_problem, shop

pytestmark = pytest.mark.sql


def test_versions_count_up_and_are_never_reused(api, ozone, name):
    first, second = (api.fit(ozone, "O3", df=df, name=name) for df in (1.1, 1.2))
    assert api.predict(name, [OZONE_ROW])["model_id"] == second["id"]
    api.ok("DELETE", f"/models/{name}@2", 204)
    assert api.predict(name, [OZONE_ROW])["model_id"] == first["id"]
    assert_problem(api.post("/predict", json={"model": second["id"], "rows": []}), 404)
    third = api.fit(ozone, "O3", df=1.3, name=name)
    assert (third["version"], api.predict(name, [OZONE_ROW])["model_id"]) == (3, third["id"])


def test_an_alias_protects_its_model(api, ozone, name):
    api.fit(ozone, "O3", df=1.1, name=name)
    alias = f"/models/{name}/aliases/live"
    assert_problem(api.put(alias, json={"version": 2}), 404)
    assert_problem(api.put(f"/models/{name}/aliases/3", json={"version": 1}), 422)
    api.ok("PUT", alias, json={"version": 1})
    assert api.read(f"/models/{name}@live")["aliases"] == ["live"]
    assert_problem(api.delete(f"/models/{name}"), 409, "live")
    api.ok("DELETE", alias, 204)
    api.ok("DELETE", f"/models/{name}", 204)


def test_two_replicas_number_versions_and_follow_an_alias_under_load(new_database, tmp_path):
    settings = {"database_url": new_database(), "worker_slots": 2}
    with Server(tmp_path, **settings) as one, Server(tmp_path, **settings) as other:
        dataset = one.api.example()
        jobs = [one.api.submit(dataset, "O3", df=1.1, name="m") for _ in range(12)]
        ids = [one.api.finished(job)["model_id"] for job in jobs]
        versions = {one.api.read(f"/models/{each}")["version"]: each for each in ids}
        assert sorted(versions) == list(range(1, 13))

        def move(version):
            one.api.ok("PUT", "/models/m/aliases/live", json={"version": version})

        def answering():
            return other.api.predict("m@live", [OZONE_ROW])["model_id"]

        def load():
            while not done.is_set():
                answering()

        move(1)
        done = threading.Event()
        with ThreadPoolExecutor(3) as pool:
            clients = [pool.submit(load) for _ in range(3)]
            try:
                for version in (2, 3, 1):
                    move(version)
                    eventually(lambda wanted=versions[version]: answering() == wanted)
            finally:
                done.set()
        assert [client.exception() for client in clients] == [None] * 3


def test_the_cache_keeps_to_its_bound(tmp_path):
    with InProcess(tmp_path, model_cache_bytes=1_000_000) as server:
        dataset = server.api.example()
        models = [server.api.fit(dataset, "O3", df=1.1) for _ in range(8)]
        for model in models * 2:
            assert server.api.predict(model, [OZONE_ROW])["model_id"] == model["id"]
        metrics = server.api.get("/metrics").text
        assert 0 < float(metrics.split("\nibr_model_cache_bytes ")[1].split()[0]) <= 1_000_000


def test_an_import_predicts_identically_on_another_server(api, tmp_path):
    dataset = api.upload(as_csv(shop()))
    pilots = [{}, {"df": 1.5}, {"smoother": "duchon", "rank": 40}, {"df": 1.2, "rank": 40}]
    with InProcess(tmp_path, works=False) as other:
        for version, pilot in enumerate(pilots, 1):
            model = api.fit(dataset, "sales", name="Läden <1>", **pilot)
            file = api.get(f"/models/{model['id']}/export").content
            imported = other.api.ok("POST", "/models/import", 201, files={"file": file})
            assert (imported["name"], imported["version"]) == ("Läden <1>", version)
            asked = {"rows": [SHOP_ROW], "interval": "prediction", "slopes": True}
            here, there = api.predict(model, **asked), other.api.predict(imported, **asked)
            assert there == here | {"model_id": imported["id"]}
            assert other.api.get(f"/models/{imported['id']}/export").content == file


def repacked(file, name, change):
    packed = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(file)) as source, zipfile.ZipFile(packed, "w") as target:
        for member in source.namelist():
            content = change(source.read(member)) if member == name else source.read(member)
            if content is not None:
                target.writestr(member, content)
    return packed.getvalue()


def npy(array):
    file = io.BytesIO()
    np.save(file, array, allow_pickle=True)
    return lambda _: file.getvalue()


def manifest(**fields):
    return lambda content: json.dumps(json.loads(content) | fields)


def test_a_bad_import_is_refused_and_stores_nothing(api, ozone_model):
    file = api.get("/models/paper/export").content
    middle = len(file) // 2
    damaged = [
        b"",
        file[:middle],
        file[:middle] + bytes([file[middle] ^ 1]) + file[middle + 1 :],
        repacked(file, "model.json", manifest(encodings=[])),
        repacked(file, "training.beta.npy", lambda _: None),
        repacked(file, "support.reach.npy", npy(np.array(1e200))),
        repacked(file, "kernel.centres.npy", npy(np.zeros((3, 8)))),
        repacked(file, "kernel.masses.npy", npy(np.array([{}] * 330))),
        repacked(file, "kernel.masses.npy", lambda content: content.replace(b"(330,)", b"(999,)")),
    ]
    before = api.read("/models", limit=1)
    for each in damaged:
        assert_problem(api.post("/models/import", files={"file": each}), 422, "damaged_model")
    too_new = repacked(file, "model.json", manifest(format_version=99))
    assert_problem(api.post("/models/import", files={"file": too_new}), 422, "Upgrade")
    assert api.read("/models", limit=1) == before


def test_an_oversized_import_is_refused(api, ozone_model, tmp_path):
    with InProcess(tmp_path, works=False, max_decompressed_bytes=10_000) as small:
        response = small.api.post("/models/import", content=api.get("/models/paper/export").content)
        assert_problem(response, 413, "IBR_MAX_DECOMPRESSED_BYTES")


def test_deleting_frees_the_space(new_database, tmp_path):
    url = new_database()
    x, y, _ = wendelberger(60_000)
    with InProcess(tmp_path, database_url=url) as server:
        api = server.api
        dataset = api.upload(as_csv({"a": x[:, 0], "b": x[:, 1], "y": y}))
        model = api.fit(dataset, "y", df=2)
        request = {"model": model["id"], "dataset": dataset["id"]}
        job = api.finished(api.ok("POST", "/scorings", 202, json=request))
        for kind, each in (("jobs", job), ("models", model), ("datasets", dataset)):
            api.ok("DELETE", f"/{kind}/{each['id']}", 204)
        with sa.create_engine(url, poolclass=sa.NullPool).connect() as connection:
            assert connection.scalar(sa.text("SELECT count(*) FROM blobs")) == 0
        if url.startswith("sqlite"):
            files = (tmp_path / url.removeprefix("sqlite:///")).parent.iterdir()
            ibr("migrate", cwd=tmp_path)
            empty_bytes = (tmp_path / "ibr.db").stat().st_size
            log_bytes = 2**16  # one page, and the log's index
            assert sum(file.stat().st_size for file in files) < empty_bytes + log_bytes


def test_a_name_keeps_its_target(api, ozone, name):
    api.fit(ozone, "O3", df=1.1, name=name)
    request = {"dataset": ozone["id"], "target": "temp", "df": 1.1}
    assert_problem(api.post("/fits", json=request | {"name": name}), 409, "target_differs", "'O3'")
    exported = api.get(f"/models/{api.fit(ozone, 'temp', df=1.1)['id']}/export").content
    assert_problem(api.post(f"/models/import?name={name}", content=exported), 409, "target_differs")
    api.ok("DELETE", f"/models/{name}@1", 204)
    assert api.fit(ozone, "temp", df=1.1, name=name)["version"] == 2


def test_a_name_keeps_the_level_whose_probability_it_gives(api, name):
    dataset = api.upload(as_csv({"x": range(40), "paid": ["yes", "no"] * 20}))
    api.fit(dataset, "paid", df=1.1, name=name)
    request = {"dataset": dataset["id"], "like": name, "positive": "no"}
    assert_problem(api.post("/fits", json=request), 409, "target_differs")


def test_of_two_waiting_fits_of_different_targets_only_one_gets_the_name(new_database, tmp_path):
    url = new_database()
    with Server(tmp_path, "--no-worker", database_url=url) as server:
        api, dataset = server.api, server.api.example()
        jobs = [api.submit(dataset, target, df=1.1, name="m") for target in ("O3", "temp")]
        with Process(tmp_path, "worker", database_url=url):
            errors = [api.finished(job)["error"] for job in jobs]
    assert [error and error["code"] for error in errors] == [None, "target_differs"]


def test_an_alias_has_one_spelling_and_is_removed_only_from_the_version_meant(api, ozone, name):
    first, second = (api.fit(ozone, "O3", df=df, name=name) for df in (1.1, 1.2))
    path = f"/models/{name}/aliases"
    api.ok("PUT", f"{path}/production", json={"version": 1})
    assert api.predict(f"{name}@PRODUCTION", [OZONE_ROW])["model_id"] == first["id"]
    assert api.ok("PUT", f"{path}/Production", json={"version": 2})["alias"] == "production"
    assert api.predict(f"{name}@PRODUCTION", [OZONE_ROW])["model_id"] == second["id"]
    assert [each["aliases"] for each in api.every("/models", name=name)] == [["production"], []]
    assert_problem(api.delete(f"{path}/production?version=1"), 409, "alias_moved", "version 2")
    api.ok("DELETE", f"{path}/Production?version=2", 204)
    assert api.read(f"/models/{name}")["aliases"] == []

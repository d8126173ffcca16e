"""Keeps three workers busy while killing them at random, then checks that each job ended once."""

import random
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil

from benchmarks.serving import friedman_csv
from tests.support.data import OZONE_ROW
from tests.support.processes import Process, Server
from tests.support.servers import PostgreSql, Redis

KILLS, WORKERS, WAITING_JOBS, SCORED_ROWS = 200, 3, 6, 400_000
SECONDS_BETWEEN_KILLS = (1, 2.5)
QUICK = {"df": 1.1, "criterion": "rmse", "cv": {"folds": 10}}
# Its estimate is long, but the bound on the df ends the search within seconds.
LONG = {"df": 1.1, "search": "exhaustive", "max_iterations": 10**7, "max_df": 80}


def active(api):
    return sum(len(api.every("/jobs", status=each)) for each in ("queued", "running"))


def kill_one(chance, workers, kills):
    worker = chance.choice(workers)
    if chance.random() < 0.4:
        worker.kill()
        worker.start()
        kills["workers"] += 1
    else:
        with suppress(psutil.Error, IndexError):
            chance.choice(worker.children()).kill()
            kills["job processes"] += 1


def soak(api, workers, folder):
    chance, ozone, kills = random.Random(0), api.example(), Counter()
    model = api.fit(api.upload(friedman_csv(folder, 300)), "y", df=1.5)
    scoring = {"model": model["id"], "dataset": api.upload(friedman_csv(folder, SCORED_ROWS))["id"]}
    undisturbed = api.finished(api.ok("POST", "/scorings", 202, json=scoring))
    started, submitted = time.monotonic(), 0
    while kills.total() < KILLS:
        for _ in range(WAITING_JOBS - active(api)):
            if (submitted := submitted + 1) % 8:
                api.submit(ozone, "O3", name="soak", **QUICK if submitted % 4 else LONG)
            else:
                api.ok("POST", "/scorings", 202, json=scoring)
        time.sleep(chance.uniform(*SECONDS_BETWEEN_KILLS))
        kill_one(chance, workers, kills)
    jobs = [api.finished(job) for job in api.every("/jobs")[:submitted]]
    check(api, jobs, undisturbed)
    print(f"{submitted} jobs in {time.monotonic() - started:.0f} s; killed: {dict(kills)}")
    print("ended:", dict(Counter((job["kind"], job["lane"], job["status"]) for job in jobs)))
    retried = [e for worker in workers for e in worker.events("job started") if e["attempt"] > 1]
    print(
        "attempts after a first:",
        dict(Counter("part" if "part_of" in e else e["kind"] for e in retried)),
    )


def check(api, jobs, undisturbed):
    succeeded = [job for job in jobs if job["status"] == "succeeded"]
    assert all(job in succeeded or "failed 3 times" in job["error"]["detail"] for job in jobs)
    assert {job["lane"] for job in succeeded} == {"quick", "long"}
    made, models = (
        [j["model_id"] for j in succeeded if j["kind"] == "fit"],
        api.every("/models", name="soak"),
    )
    assert sorted(made) == sorted(model["id"] for model in models)
    assert sorted(model["version"] for model in models) == list(range(1, len(made) + 1))
    assert len({round(api.predict(each, [OZONE_ROW])["predictions"][0], 9) for each in made}) == 2
    expected = api.get(f"/jobs/{undisturbed['id']}/result").content
    for job in succeeded:
        if job["kind"] == "scoring":
            assert job["result"] == undisturbed["result"]
            assert api.get(f"/jobs/{job['id']}/result").content == expected


if __name__ == "__main__":
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        database, broker = stack.enter_context(PostgreSql()), stack.enter_context(Redis())
        settings = {"database_url": database.url(), "broker_url": broker.url, "lease_seconds": 5}
        server = stack.enter_context(Server(folder, "--no-worker", **settings))
        workers = [
            stack.enter_context(Process(folder, "worker", **settings)) for _ in range(WORKERS)
        ]
        soak(server.api, workers, folder)

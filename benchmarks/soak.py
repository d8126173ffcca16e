"""Submits jobs while killing workers at random, then checks that each ended exactly once."""

import random
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil

from tests.support.data import OZONE_ROW
from tests.support.processes import Process, Server
from tests.support.servers import PostgreSql, Redis

JOBS, WORKERS, MOST_SECONDS = 200, 3, 600
SECONDS_BETWEEN_KILLS = (1, 4)


def soak(api, workers):
    chance, dataset, kills = random.Random(0), api.example(), Counter()
    for _ in range(JOBS):
        api.submit(dataset, "O3", name="soak", df=1.1, criterion="rmse", cv={"folds": 10})
    started = time.monotonic()
    while any(api.read("/jobs", status=each, limit=1)["items"] for each in ("queued", "running")):
        assert time.monotonic() - started < MOST_SECONDS, "the jobs did not finish"
        time.sleep(chance.uniform(*SECONDS_BETWEEN_KILLS))
        worker = chance.choice(workers)
        if chance.random() < 0.5:
            worker.kill()
            worker.start()
            kills["workers"] += 1
        else:
            with suppress(psutil.Error, IndexError):
                worker.children()[0].kill()
                kills["fit processes"] += 1
    jobs, models = api.every("/jobs"), api.every("/models")
    made = [job["model_id"] for job in jobs if job["status"] == "succeeded"]
    assert len(jobs) == JOBS
    assert all(job["status"] == "succeeded" or job["attempts"] == 3 for job in jobs)
    assert sorted(made) == sorted(model["id"] for model in models)
    assert sorted(model["version"] for model in models) == list(range(1, len(made) + 1))
    assert len({round(api.predict(each, [OZONE_ROW])["predictions"][0], 9) for each in made}) == 1
    print(f"{len(made)} of {JOBS} jobs succeeded in {time.monotonic() - started:.0f} s, each once")
    print(f"killed: {dict(kills)}; jobs by attempts: {dict(Counter(j['attempts'] for j in jobs))}")


if __name__ == "__main__":
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        database, broker = stack.enter_context(PostgreSql()), stack.enter_context(Redis())
        settings = {"database_url": database.url(), "broker_url": broker.url}
        server = stack.enter_context(Server(folder, "--no-worker", **settings))
        soak(
            server.api,
            [stack.enter_context(Process(folder, "worker", **settings)) for _ in range(WORKERS)],
        )

"""Keeps three workers busy while killing them at random, then checks that each job ended once.

Three workspaces share them, and use the same names. `python -m benchmarks.soak [KILLS]`.
"""

import random
import sys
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
from tests.support.teams import member

KILLS, WORKERS, WAITING_JOBS, SCORED_ROWS = 200, 3, 6, 400_000
WORKSPACES = ("red", "green", "blue")
SECONDS_BETWEEN_KILLS = (1, 2.5)
QUICK = {"df": 1.1, "criterion": "rmse", "cv": {"folds": 10}}
# Its estimate is long, but the bound on the df ends the search within seconds.
LONG = {"df": 1.1, "search": "exhaustive", "max_iterations": 10**7, "max_df": 80}


class Team:
    """One workspace's objects, and the jobs that it has submitted."""

    def __init__(self, api, name, folder):
        self.api = api
        self.actor = f"{name}-key"
        self.ozone = api.example()
        model = api.fit(api.upload(friedman_csv(folder, 300)), "y", df=1.5)
        dataset = api.upload(friedman_csv(folder, SCORED_ROWS))
        self.scoring = {"model": model["id"], "dataset": dataset["id"]}
        self.undisturbed = api.finished(api.ok("POST", "/scorings", 202, json=self.scoring))
        self.jobs = []

    def active(self):
        return sum(len(self.api.every("/jobs", status=each)) for each in ("queued", "running"))

    def submit(self, number):
        """Of eight jobs, six are quick fits, one is a long fit and one is a scoring."""
        if number % 8:
            job = self.api.submit(self.ozone, "O3", name="soak", **QUICK if number % 4 else LONG)
        else:
            job = self.api.ok("POST", "/scorings", 202, json=self.scoring)
        self.jobs.append(job)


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


def soak(teams, workers, most_kills=KILLS):
    chance, kills = random.Random(0), Counter()
    started, submitted = time.monotonic(), 0
    while kills.total() < most_kills:
        for _ in range(WAITING_JOBS - sum(team.active() for team in teams)):
            submitted += 1
            teams[submitted % len(teams)].submit(submitted)
        time.sleep(chance.uniform(*SECONDS_BETWEEN_KILLS))
        kill_one(chance, workers, kills)
    for team in teams:
        team.jobs = [team.api.finished(job) for job in team.jobs]
    jobs = [job for team in teams for job in team.jobs]
    print(f"{submitted} jobs in {time.monotonic() - started:.0f} s; killed: {dict(kills)}")
    print("ended:", dict(Counter((job["kind"], job["lane"], job["status"]) for job in jobs)))
    retried = [e for worker in workers for e in worker.events("job started") if e["attempt"] > 1]
    print(
        "attempts after a first:",
        dict(Counter("part" if "part_of" in e else e["kind"] for e in retried)),
    )
    assert {job["lane"] for job in jobs if job["status"] == "succeeded"} == {"quick", "long"}
    predictions = set()
    for team in teams:
        predictions |= check(team.api, team.jobs, team.undisturbed)
        check_records(team)
    assert len(predictions) == 2  # that of the quick fits, and that of the long ones


def check(api, jobs, undisturbed):
    """Gives what the workspace's models predict."""
    succeeded = [job for job in jobs if job["status"] == "succeeded"]
    assert all(job in succeeded or "failed 3 times" in job["error"]["detail"] for job in jobs)
    made, models = (
        [j["model_id"] for j in succeeded if j["kind"] == "fit"],
        api.every("/models", name="soak"),
    )
    assert sorted(made) == sorted(model["id"] for model in models)
    assert sorted(model["version"] for model in models) == list(range(1, len(made) + 1))
    expected = api.get(f"/jobs/{undisturbed['id']}/result").content
    for job in succeeded:
        if job["kind"] == "scoring":
            assert job["result"] == undisturbed["result"]
            assert api.get(f"/jobs/{job['id']}/result").content == expected
    return {round(api.predict(each, [OZONE_ROW])["predictions"][0], 9) for each in made}


def check_records(team):
    """The workspace has its own jobs and no others, and one record for each job and each model."""
    api = team.api
    listed = [job["id"] for job in api.every("/jobs")]
    assert listed[:-2] == [job["id"] for job in reversed(team.jobs)]  # two came before the soak
    for action, path in (("job.create", "/jobs"), ("model.create", "/models")):
        records = api.every("/audit", action=action)
        assert {record["actor"] for record in records} == {team.actor}
        recorded = sorted(record["object"] for record in records)
        assert recorded == sorted(each["id"] for each in api.every(path))


if __name__ == "__main__":
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        database, broker = stack.enter_context(PostgreSql()), stack.enter_context(Redis())
        settings = {"database_url": database.url(), "broker_url": broker.url, "lease_seconds": 5}
        server = stack.enter_context(Server(folder, "--no-worker", **settings))
        workers = [
            stack.enter_context(Process(folder, "worker", **settings)) for _ in range(WORKERS)
        ]
        teams = [
            Team(stack.enter_context(member(server, name)), name, folder) for name in WORKSPACES
        ]
        soak(teams, workers, *map(int, sys.argv[1:]))

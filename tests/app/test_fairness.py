"""One team can take neither all the workers' time, nor the whole queue, nor the whole disk."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import pytest
import sqlalchemy as sa

from app.callers import Caller
from app.config import Config
from app.db import blobs
from app.db.migrate import open_database
from app.db.schema import jobs
from app.db.workspace import Workspace
from app.errors import StorageLimitError
from app.jobs import leases
from app.jobs.queue import new_row
from app.jobs.schemas import LANES
from app.worker.broker import celery_application
from tests.support.processes import PATIENCE, Server, eventually
from tests.support.servers import RabbitMq, Redis
from tests.support.tables import ENDLESS, assert_problem
from tests.support.teams import member

BACKLOG = 200


def within(database, workspace):
    return Workspace(database, Caller(workspace, "tester", "key"))


@pytest.fixture
def database(new_database):
    with closing(open_database(Config(database_url=new_database()))) as opened:
        yield opened


def enqueue(database, workspace, count, lane="quick"):
    with within(database, workspace).write() as connection:
        for number in range(1, count + 1):
            job = {"kind": "fit", "lane": lane, "dataset_id": "ds", "plan": {"number": number}}
            connection.execute(jobs.insert().values(**new_row(), **job))


def started(database, count, lanes=LANES):
    attempts = [leases.claim(database, 60, lanes) for _ in range(count)]
    return " ".join(f"{each.workspace}{each.plan['number']}" for each in attempts)


@pytest.mark.sql
def test_workspaces_take_turns_and_each_keeps_its_order(database):
    enqueue(database, "a", 6)
    assert started(database, 2) == "a1 a2"
    enqueue(database, "b", 3)
    enqueue(database, "c", 1)
    assert started(database, 8) == "b1 c1 a3 b2 a4 b3 a5 a6"
    assert leases.claim(database, 60, LANES) is None


def test_a_backlog_in_one_lane_does_not_hold_up_another_teams_job_in_the_other(database):
    enqueue(database, "a", 3, "quick")
    enqueue(database, "b", 2, "long")
    assert started(database, 5) == "a1 b1 a2 b2 a3"


def test_turns_in_one_lane_cost_none_in_the_other(database):
    for workspace in "ab":
        enqueue(database, workspace, 2, "long")
    enqueue(database, "a", 3, "quick")
    order = []
    for _ in range(3):
        started(database, 1, ["quick"])
        order.append(started(database, 1, ["long"]))
    assert order == ["a1", "b1", "a2"]


@pytest.mark.sql
def test_workers_that_claim_together_get_each_job_once(database):
    for workspace in "abc":
        enqueue(database, workspace, 8)

    def work(_):
        return list(iter(lambda: leases.claim(database, 60, LANES), None))

    with ThreadPoolExecutor(4) as pool:
        claimed = [attempt.job_id for attempts in pool.map(work, range(4)) for attempt in attempts]
    assert len(claimed) == len(set(claimed)) == 24


@pytest.mark.parametrize("kind", [None, Redis, RabbitMq])
def test_a_job_passes_another_teams_backlog(kind, tmp_path):
    with ExitStack() as stack:
        settings = {"broker_url": stack.enter_context(kind()).url} if kind else {}
        server = stack.enter_context(Server(tmp_path, max_queued_jobs=BACKLOG, **settings))
        red, blue = (stack.enter_context(member(server, team)) for team in ("red", "blue"))
        table = red.example()

        def is_running(api, job):
            return api.read(f"/jobs/{job['id']}")["status"] == "running"

        first = red.submit(table, "O3", **ENDLESS)
        eventually(lambda: is_running(red, first))
        backlog = [red.submit(table, "O3", **ENDLESS) for _ in range(BACKLOG)]
        one_more = {"dataset": table["id"], "target": "O3"}
        assert_problem(red.post("/fits", json=one_more), 429, "queue_full", "this workspace")
        late = blue.submit(blue.example(), "O3", **ENDLESS)

        assert_problem(blue.post(f"/jobs/{first['id']}/cancel"), 404, "job_not_found")
        assert is_running(red, first)
        for _ in range(2):
            red.ok("POST", f"/jobs/{first['id']}/cancel")
        assert [each["object"] for each in red.every("/audit", action="job.cancel")] == [
            first["id"]
        ]
        eventually(lambda: is_running(blue, late))
        if kind:
            assert server.events("job announced")[-1]["job_id"] != late["id"]
            with celery_application(Config(**settings)) as celery:
                (tasks,) = celery.control.inspect(timeout=PATIENCE, limit=1).active().values()
            assert [task["args"] for task in tasks] == [[late["id"]]]

        blue.ok("POST", f"/jobs/{late['id']}/cancel")
        eventually(lambda: len(server.events("job started")) == 3)
        order = [event["job_id"] for event in server.events("job started")]
        assert order == [first["id"], late["id"], backlog[0]["id"]]


def stored_bytes(api):
    lines = api.get("/metrics").text.splitlines()
    return sum(float(line.split()[-1]) for line in lines if line.startswith("ibr_workspace_stored"))


@pytest.mark.sql
def test_a_workspace_stores_up_to_its_limit(new_database, tmp_path):
    url = new_database()
    with (
        Server(tmp_path, database_url=url, max_stored_bytes=100_000) as server,
        member(server, "red") as red,
        member(server, "blue") as blue,
    ):
        large = "a,b\n" + "".join(f"{row},{row % 7}\n" for row in range(6000))
        kept = red.upload(large)
        held = stored_bytes(red)
        with sa.create_engine(url, poolclass=sa.NullPool).connect() as connection:
            assert held == connection.scalar(sa.text("SELECT sum(length(data)) FROM blobs"))
        refusal = red.post("/datasets", files={"file": large.encode()})
        words = ("storage_limit", "'red'", f"{held:,.0f}", "100,000", "IBR_MAX_STORED_BYTES")
        assert_problem(refusal, 413, *words)
        assert stored_bytes(red) == held
        blue.upload(large)

        job = red.finished(red.submit(red.example(), "O3", df=1.1))
        assert (job["status"], job["error"]["code"]) == ("failed", "storage_limit")
        assert red.every("/models") == red.every("/audit", action="model.create") == []
        red.ok("DELETE", f"/datasets/{kept['id']}", 204)
        red.upload(large)


@pytest.mark.sql
def test_writers_at_one_moment_do_not_pass_the_limit_together(new_database):
    config = Config(database_url=new_database(), max_stored_bytes=3000)
    with closing(open_database(config)) as database, ThreadPoolExecutor(8) as pool:
        red = within(database, "red")

        def store(number):
            with red.write() as connection:
                blobs.put(connection, f"owner-{number}", [("part", bytes(1000))])

        refusals = [each.exception() for each in [pool.submit(store, n) for n in range(8)]]
        assert sum(isinstance(each, StorageLimitError) for each in refusals) == 5
        with pytest.raises(StorageLimitError, match="is full"):
            red.require_room()
        within(database, "blue").require_room()

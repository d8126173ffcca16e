"""PostgreSQL, `ibr serve --no-worker` and Celery workers, on real brokers."""

import pytest

from app.config import Config
from app.worker.broker import TASK, celery_application
from tests.support.processes import Process, Server, eventually
from tests.support.servers import RabbitMq, Redis
from tests.support.tables import ENDLESS


@pytest.mark.parametrize("kind", [Redis, RabbitMq])
def test_jobs_end_once_whatever_the_broker_does(kind, postgresql, tmp_path):
    with kind() as broker:
        settings = {"database_url": postgresql.new_database(), "broker_url": broker.url}
        with (
            Server(tmp_path, "--no-worker", **settings) as server,
            Process(tmp_path, "worker", **settings) as one,
            Process(tmp_path, "worker", **settings) as other,
        ):
            api, dataset, jobs = server.api, server.api.example(), []

            def fit():
                jobs.append(api.finished(api.submit(dataset, "O3", df=1.1)))
                return jobs[-1]["id"]

            def announced(job_id):
                events = one.events("job announced") + other.events("job announced")
                return sum(event["job_id"] == job_id for event in events)

            first = fit()
            heard = eventually(lambda: announced(first))

            with celery_application(Config(**settings)) as celery:
                for job_id in (first, first, "job_unknown"):
                    celery.send_task(TASK, [job_id])
            eventually(lambda: announced(first) >= heard + 2)

            broker.stop()
            assert not announced(fit()), "it ran although its message was never sent"
            broker.start()
            eventually(lambda: announced(fit()))

            def is_running(job, attempt):
                found = api.read(f"/jobs/{job['id']}")
                return (found["status"], found["attempts"]) == ("running", attempt)

            # Each worker has one slot. The job that one hands back passes to the other.
            endless = [api.submit(dataset, "O3", **ENDLESS) for _ in range(2)]
            eventually(lambda: all(is_running(job, 1) for job in endless))
            assert one.stop() == 0
            kept, handed_back = endless if is_running(endless[0], 1) else endless[::-1]
            api.ok("POST", f"/jobs/{kept['id']}/cancel")
            eventually(lambda: is_running(handed_back, 2))
            assert {(job["status"], job["attempts"]) for job in jobs} == {("succeeded", 1)}
            assert len(api.every("/models")) == len(jobs)
            assert "guest:guest" not in server.log + one.log + other.log

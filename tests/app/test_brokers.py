"""PostgreSQL, `ibr serve --no-worker` and Celery workers, on real brokers."""

import subprocess
from pathlib import Path

import pytest
import trustme
from kombu.exceptions import OperationalError

from app.config import Config
from app.worker.broker import TASK, celery_application, queue_name
from tests.support.processes import IBR, Process, Server, eventually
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

            eventually(lambda: one.events("worker ready") and other.events("worker ready"))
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


def queue_lengths(config):
    with celery_application(config) as celery, celery.connection_for_write() as connection:
        queues = [celery.amqp.queues[queue_name(config, lane)] for lane in ("quick", "long")]
        return [queue(connection.default_channel).queue_declare().message_count for queue in queues]


def purge(config):
    with celery_application(config) as celery:
        return celery.control.purge()


@pytest.mark.parametrize("kind", [Redis, RabbitMq])
def test_celery_sees_what_runs_and_what_waits(kind, tmp_path):
    with kind() as broker, Server(tmp_path, broker_url=broker.url) as server:
        api, dataset, config = server.api, server.api.example(), Config(broker_url=broker.url)
        api.fit(dataset, "O3", df=1.1)
        first, second, third = (api.submit(dataset, "O3", **ENDLESS) for _ in range(3))
        eventually(lambda: queue_lengths(config) == [0, 2])
        api.fit(dataset, "O3", df=1.1)  # passes them
        command = [Path(IBR).with_name("celery"), "-b", broker.url, "inspect", "active", "-t", "3"]
        active = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        assert [job["id"] in active for job in (first, second, third)] == [True, False, False]

        assert purge(config) == 2
        eventually(lambda: queue_lengths(config) == [0, 2])
        for job in (second, third):
            api.ok("POST", f"/jobs/{job['id']}/cancel")
        eventually(lambda: queue_lengths(config) == [0, 0])
    assert (server.process.returncode, "Traceback" in server.log) == (0, False)


@pytest.mark.parametrize("kind", [Redis, RabbitMq])
def test_tls_is_verified_unless_that_is_turned_off(kind, tmp_path):
    authority, ca_file = trustme.CA(), str(tmp_path / "ca.pem")
    authority.cert_pem.write_to_path(ca_file)
    authority.issue_cert("localhost").private_key_and_cert_chain_pem.write_to_path(
        tmp_path / "own.pem"
    )
    with kind(tmp_path / "own.pem") as broker:
        wrong_name = broker.url.replace("://", "s://")
        url = wrong_name.replace("127.0.0.1", "localhost")

        def connect(**settings):
            with (
                celery_application(Config(**settings)) as celery,
                celery.connection_for_write() as connection,
            ):
                connection.ensure_connection(max_retries=0)

        connect(broker_url=wrong_name, broker_verify_tls=False)
        with pytest.raises(OperationalError, match="CERTIFICATE_VERIFY_FAILED"):
            connect(broker_url=url)
        with pytest.raises(OperationalError, match="mismatch"):
            connect(broker_url=wrong_name, broker_ca_file=ca_file)
        with Server(tmp_path, broker_url=url, broker_ca_file=ca_file) as server:
            eventually(
                lambda: (
                    server.api.fit(server.api.example(), "O3", df=1.1)
                    and server.events("job announced")
                )
            )

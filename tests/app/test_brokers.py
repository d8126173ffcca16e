"""PostgreSQL, `ibr serve --no-worker` and Celery workers, on real brokers."""

import subprocess
from pathlib import Path

import pytest
import redis
import trustme
from kombu.exceptions import OperationalError

from app.config import Config
from app.worker.broker import TASK, celery_application, queue_name
from app.worker.slot import POLL_SECONDS_WITH_BROKER
from tests.support.processes import IBR, PATIENCE, Process, Server, eventually, samples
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
        first = api.submit(dataset, "O3", **ENDLESS)
        eventually(lambda: api.read(f"/jobs/{first['id']}")["status"] == "running")
        server.pause_fit(api, first)
        second, third = (api.submit(dataset, "O3", **ENDLESS) for _ in range(2))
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


def test_a_broker_that_refuses_us_shows_in_the_metrics(tmp_path):
    with Redis() as broker, redis.Redis(port=broker.port) as administrator:
        with_password = broker.url.replace("://", "://ibr:secret@")
        with Server(tmp_path, broker_url=with_password) as server:
            eventually(lambda: samples(server.url)["ibr_broker_errors_total",])
            assert samples(server.url)["ibr_broker_up",] == 0
            administrator.execute_command("ACL SETUSER ibr on >secret ~* &* +@all")
            eventually(lambda: samples(server.url)["ibr_broker_up",])

            administrator.config_set("maxmemory", 1)  # it answers, and takes no message
            server.api.submit(server.api.example(), "O3", df=1.1)
            eventually(lambda: not samples(server.url)["ibr_broker_up",])


@pytest.mark.parametrize("kind", [Redis, RabbitMq])
def test_celerys_commands_are_honoured_or_refused(kind, tmp_path):
    with (
        kind() as broker,
        Server(tmp_path, "--no-worker", broker_url=broker.url) as server,
        Process(tmp_path, "worker", broker_url=broker.url) as worker,
        celery_application(Config(broker_url=broker.url)) as celery,
    ):
        api, dataset = server.api, server.api.example()

        def reply(command, **arguments):
            (replies,) = celery.control.broadcast(
                command, arguments, reply=True, limit=1, timeout=PATIENCE
            )
            return next(iter(replies.values()))

        eventually(lambda: celery.control.ping(timeout=0.5))
        assert "ibr-jobs-quick" in reply("cancel_consumer", queue="other")["error"]
        assert "ok" in reply("cancel_consumer", queue="ibr-jobs-quick")
        held = api.submit(dataset, "O3", df=1.1)
        # For longer than the worker takes to look in the database by itself.
        waited = api.read(f"/jobs/{held['id']}", wait=POLL_SECONDS_WITH_BROKER + 1)
        assert waited["status"] == "queued"
        assert "ok" in reply("add_consumer", queue="ibr-jobs-quick")
        assert api.finished(held)["status"] == "succeeded"

        path = f"/jobs/{api.submit(dataset, 'O3', **ENDLESS)['id']}"
        eventually(lambda: api.read(path)["status"] == "running")
        assert "/cancel" in reply("revoke", task_id="any", terminate=True)["error"]
        assert "IBR_WORKER_SLOTS" in reply("pool_grow", n=1)["error"]
        assert api.read(path)["status"] == "running"

        celery.control.shutdown()
        assert worker.process.wait(PATIENCE) == 0
        assert api.read(path)["status"] == "queued"
    assert "Traceback" not in worker.log

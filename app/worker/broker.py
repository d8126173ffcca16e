"""Celery's settings, and the publishing of jobs. A message holds a job's id and nothing else.

The row stays the truth: a message that is repeated starts no job twice, and one that is lost is
sent again.
"""

import logging
import os
import ssl
import threading
import time
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, urlencode, urlsplit

from app.config import Config
from app.db.database import Database
from app.db.outages import OUTAGES
from app.errors import StartupError
from app.jobs import publishing
from app.jobs.schemas import LANES, Lane

try:
    from celery import Celery
    from kombu import Exchange, Queue
except ImportError:
    raise StartupError(
        "IBR_BROKER_URL needs the extra 'cluster': pip install '.[cluster]'"
    ) from None

TASK = "ibr.job"
TIMEOUT_SECONDS = 3
ROUND_SECONDS, RECONCILE_SECONDS = 1, 5
# Redis is asked for a message this often, so a lane that has just opened is soon among them.
REDIS_POLL_SECONDS = 0.1

log = logging.getLogger(__name__)


def queue_name(config: Config, lane: Lane) -> str:
    return config.broker_queue + "-quick" * (lane == "quick")


def celery_application(config: Config) -> Any:
    url = config.broker_url or ""
    if not url.startswith(("redis://", "rediss://", "amqp://", "amqps://")):
        raise StartupError(
            "IBR_BROKER_URL must start with redis://, rediss://, amqp:// or amqps://."
        )
    for overriding in ("CELERY_BROKER_URL", "CELERY_BROKER_READ_URL", "CELERY_BROKER_WRITE_URL"):
        os.environ.pop(overriding, None)  # another application's, which Celery would prefer
    for_redis: dict[str, float] = {"polling_interval": REDIS_POLL_SECONDS}
    for_redis |= dict.fromkeys(("socket_connect_timeout", "socket_timeout"), TIMEOUT_SECONDS)
    url, tls = _with_tls(url, config)
    application = Celery("ibr", broker=url, set_as_current=False)
    names = [queue_name(config, lane) for lane in LANES]
    application.conf.update(
        task_queues=[Queue(name, Exchange(name), name) for name in names],
        task_default_queue=config.broker_queue,
        task_ignore_result=True,
        task_publish_retry_policy={"max_retries": 1, "interval_start": 0},
        broker_use_ssl=tls,
        broker_connection_timeout=TIMEOUT_SECONDS,
        broker_connection_retry_on_startup=True,
        broker_connection_max_retries=None,
        broker_channel_error_retry=True,
        broker_transport_options=for_redis if url.startswith("redis") else {},
        worker_prefetch_multiplier=1,
        worker_enable_remote_control=config.broker_monitoring,
        worker_cancel_long_running_tasks_on_connection_loss=False,
    )
    return application


def _with_tls(url: str, config: Config) -> tuple[str, dict[str, Any] | bool]:
    """Left alone, Celery checks no certificate for Redis, and no host name for RabbitMQ."""
    if not url.startswith(("rediss://", "amqps://")):
        return url, False
    if config.broker_ca_file and not Path(config.broker_ca_file).is_file():
        raise StartupError(f"IBR_BROKER_CA_FILE: there is no file {config.broker_ca_file}.")
    verify, parts = config.broker_verify_tls, urlsplit(url.partition(";")[0])
    required = ssl.CERT_REQUIRED if verify else ssl.CERT_NONE
    if parts.scheme == "amqps":
        # None has Celery fill in each broker's host, but it would turn localhost into an address.
        name = None if ";" in url else parts.hostname
        named = {"server_hostname": name} if verify else {}
        return url, {"cert_reqs": required, "ca_certs": config.broker_ca_file} | named
    # Options in the URL would replace ours whole, so ours join them there.
    given = dict(parse_qsl(parts.query))
    verify = verify and given.get("ssl_cert_reqs", "").lower() not in ("none", "cert_none")
    ours = {"ssl_cert_reqs": "required" if verify else "none", "ssl_check_hostname": str(verify)}
    ours |= {"ssl_ca_certs": config.broker_ca_file} if config.broker_ca_file else {}
    query = urlencode(ours | given)
    return ";".join(f"{each.partition('?')[0]}?{query}" for each in url.split(";")), False


class Publisher(threading.Thread):
    """In a thread of its own: a dead broker can hold a publisher for seconds."""

    def __init__(self, config: Config, database: Database) -> None:
        super().__init__(daemon=True)
        self._config, self._database = config, database
        self._application = celery_application(config)
        self.wake = threading.Event()
        self.is_up = False  # whether the broker took all that we last asked of it
        self.errors = 0
        self._spare: set[Lane] = set()  # the lanes that had messages and no job, at the last look

    def run(self) -> None:
        reconciled = time.monotonic()
        while True:
            self.wake.clear()
            try:
                if not self.is_up or time.monotonic() - reconciled > RECONCILE_SECONDS:
                    self._reconcile()
                    reconciled = time.monotonic()
                self._publish()
                self.is_up = True
            except OUTAGES:
                pass
            except Exception as error:
                if self.is_up or not self.errors:  # once for each outage
                    message = "cannot reach the broker; workers will find jobs by polling"
                    log.warning(message, extra={"reason": str(error)})
                self.is_up = False
                self.errors += 1
            self.wake.wait(ROUND_SECONDS)

    def _publish(self) -> None:
        while taken := publishing.take_unpublished(self._database):
            for job_id, lane in taken:
                queue = queue_name(self._config, lane)
                self._application.send_task(TASK, [job_id], queue=queue)

    def _reconcile(self) -> None:
        """Keeps each queue as long as its lane, which is what autoscalers go by."""
        with self._application.connection_for_write() as connection:
            connection.ensure_connection(max_retries=0)
            for lane in LANES:
                queue = self._application.amqp.queues[queue_name(self._config, lane)]
                self._reconcile_lane(lane, queue(connection.default_channel))

    def _reconcile_lane(self, lane: Lane, queue: Any) -> None:
        messages = queue.queue_declare().message_count
        jobs, overdue = publishing.waiting(self._database, lane, RECONCILE_SECONDS)
        if lost := overdue[: max(len(overdue) - messages, 0)]:
            publishing.publish_again(self._database, lost)
        if messages and not jobs and lane in self._spare:
            queue.purge()
        (self._spare.add if messages and not jobs else self._spare.discard)(lane)

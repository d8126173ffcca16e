"""Celery carries job ids from the API to idle workers. The database alone says who runs what.

A message only wakes a worker, and is acknowledged within milliseconds. So late
acknowledgement, Redis's visibility timeout and RabbitMQ's consumer timeout never come into
play, however long a fit takes, and a message that is lost or repeated changes nothing but
how soon a job starts. The solo pool forks nothing; fits run in the worker's own child.
"""

import logging
import os
import queue
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from app.config import Config
from app.errors import StartupError

try:
    from celery import Celery
except ImportError:
    raise StartupError(
        "IBR_BROKER_URL needs the extra 'cluster': pip install '.[cluster]'"
    ) from None

TASK = "ibr.job"
MOST_HOPS = 3
HOP_SECONDS = 0.05
MESSAGE_SECONDS = 60
TIMEOUT_SECONDS = 3

log = logging.getLogger(__name__)


def celery_application(config: Config) -> Any:
    assert config.broker_url is not None
    if not config.broker_url.startswith(("redis://", "rediss://", "amqp://", "amqps://")):
        raise StartupError(
            "IBR_BROKER_URL must start with redis://, rediss://, amqp:// or amqps://."
        )
    for overriding in ("CELERY_BROKER_URL", "CELERY_BROKER_READ_URL", "CELERY_BROKER_WRITE_URL"):
        os.environ.pop(overriding, None)  # another application's, which Celery would prefer
    timeouts = {"socket_connect_timeout": TIMEOUT_SECONDS, "socket_timeout": TIMEOUT_SECONDS}
    application = Celery("ibr", broker=config.broker_url, set_as_current=False)
    application.conf.update(
        task_default_queue=config.broker_queue,
        task_ignore_result=True,
        task_publish_retry_policy={"max_retries": 1, "interval_start": 0},
        broker_connection_timeout=TIMEOUT_SECONDS,
        broker_connection_retry_on_startup=True,
        broker_connection_max_retries=None,
        broker_channel_error_retry=True,
        broker_transport_options=timeouts if config.broker_url.startswith("redis") else {},
        worker_prefetch_multiplier=1,
        worker_enable_remote_control=False,
        worker_cancel_long_running_tasks_on_connection_loss=False,
    )
    return application


class Publisher:
    """Publishes from a thread of its own: a dead broker can hold a publisher for seconds."""

    def __init__(self, config: Config) -> None:
        self._application = celery_application(config)
        self._waiting: queue.Queue[tuple[str, int]] = queue.Queue(maxsize=100)
        threading.Thread(target=self._run, daemon=True).start()

    def publish(self, job_id: str, hops: int = 0) -> None:
        with suppress(queue.Full):
            self._waiting.put_nowait((job_id, hops))

    def _run(self) -> None:
        while True:
            job_id, hops = self._waiting.get()
            time.sleep(HOP_SECONDS * bool(hops))
            try:
                self._application.send_task(TASK, [job_id, hops], expires=MESSAGE_SECONDS)
            except Exception as error:
                log.warning(
                    "cannot reach the broker; workers will find the job by polling",
                    extra={"job_id": job_id, "reason": str(error)},
                )


class Consumer(threading.Thread):
    def __init__(self, config: Config, offer: Callable[[str], bool]) -> None:
        super().__init__(daemon=True)
        self._application, publisher = celery_application(config), Publisher(config)

        def on_job(job_id: str, hops: int = 0) -> None:
            log.info("job announced", extra={"job_id": job_id})
            if not offer(job_id) and hops < MOST_HOPS:
                publisher.publish(job_id, hops + 1)  # busy: another worker may not be

        self._application.task(name=TASK, shared=False)(on_job)

    def run(self) -> None:
        self._application.set_current()  # Celery looks tasks up on this thread's application
        while True:
            try:
                self._application.WorkController(
                    pool_cls="solo",
                    concurrency=1,
                    hostname=f"ibr-{os.getpid()}@{socket.gethostname()}",
                    without_gossip=True,
                    without_mingle=True,
                    without_heartbeat=True,
                ).start()
            except (Exception, SystemExit):
                log.exception("the broker's consumer stopped; jobs are found by polling meanwhile")
            time.sleep(TIMEOUT_SECONDS)

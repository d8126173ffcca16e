"""The Celery worker. Its task claims a lane's next job, and lasts until the attempt ends.

A broker's queue goes by age, and workspaces take turns. So a message only stands for one waiting
job of its lane, and the database says which job that is.

A message is acknowledged as its task starts, so neither Redis's visibility timeout nor RabbitMQ's
consumer timeout comes into play, however long the job takes. The lease covers a worker's death.
A queue is consumed only while a slot is free for it, so waiting jobs stay in the broker, where
other workers and autoscalers see them.
"""

import logging
import os
import socket
import threading
import time
from collections.abc import Callable
from concurrent.futures import wait
from contextlib import suppress
from typing import Any

from celery import bootsteps, signals

from app.config import Config
from app.db.database import Database
from app.db.outages import OUTAGES
from app.jobs import publishing
from app.jobs.schemas import LANES
from app.worker.broker import TASK, TIMEOUT_SECONDS, celery_application, queue_name
from app.worker.remote_control import register_commands
from app.worker.slot import Assignment
from app.worker.supervisor import Worker

GATE_SECONDS = 0.03
HANDOVER_SECONDS = 1  # at most, from a message's arrival until its task has a slot

log = logging.getLogger(__name__)


class Consumer(threading.Thread):
    def __init__(
        self,
        config: Config,
        database: Database,
        worker: Worker,
        on_shutdown: Callable[[], None] | None,
    ) -> None:
        super().__init__(daemon=True)
        self._config, self._database, self._worker = config, database, worker
        self._application = celery_application(config)
        self._lanes = {queue_name(config, lane): lane for lane in LANES}
        self._closed_until = 0.0
        self.is_connected = False
        self._assignments: dict[str, Assignment] = {}  # by the id of Celery's task
        register_commands(worker, self._lanes, self._assignments, on_shutdown)
        owner = self

        def job(task: Any, job_id: str) -> None:
            log.info("job announced", extra={"job_id": job_id})
            self._run_job(task.request.id, task.request.delivery_info.get("routing_key"))

        class Gate(bootsteps.StartStopStep):  # type: ignore[misc]
            requires = ("celery.worker.consumer.tasks:Tasks",)
            timer = None

            def start(self, consumer: Any) -> None:
                owner.is_connected = True
                self.timer = consumer.timer.call_repeatedly(
                    GATE_SECONDS, owner._follow_slots, (consumer,)
                )

            def stop(self, consumer: Any) -> None:
                owner.is_connected = False
                if self.timer is not None:
                    self.timer.cancel()

            shutdown = stop

        self._application.task(name=TASK, shared=False, bind=True)(job)
        self._application.steps["consumer"].add(Gate)
        signals.task_received.connect(self._on_message, weak=False)

    def _on_message(self, sender: Any, **_: Any) -> None:
        """Before the next message can be fetched."""
        self._closed_until = time.monotonic() + HANDOVER_SECONDS
        self._follow_slots(sender)

    def _follow_slots(self, consumer: Any) -> None:
        open_lanes = self._worker.open_lanes() if time.monotonic() > self._closed_until else set()
        tasks = consumer.task_consumer
        for name, lane in self._lanes.items():
            if lane in open_lanes and not tasks.consuming_from(name):
                tasks.add_queue(self._application.amqp.queues[name])
                tasks.consume()
            elif lane not in open_lanes and tasks.consuming_from(name):
                tasks.cancel_by_queue(name)

    def _run_job(self, task_id: str, queue: str) -> None:
        lane = self._lanes.get(queue, "long")
        assignment = self._worker.assign(lane)
        self._closed_until = 0
        if assignment is None:  # the slot was taken meanwhile
            with suppress(*OUTAGES):
                publishing.replace_message(self._database, lane)
            return
        self._assignments[task_id] = assignment
        while not self._worker.stopped and not wait([assignment.done], 1).done:
            pass
        self._assignments.pop(task_id, None)

    def run(self) -> None:
        self._application.set_current()  # Celery looks tasks up on this thread's application
        self._application.set_default()  # and its pool's threads on this one
        while True:
            try:
                self._application.WorkController(
                    pool_cls="threads",
                    concurrency=len(self._worker.slots),
                    queues=[queue_name(self._config, lane) for lane in self._config.worker_lanes],
                    hostname=f"ibr-{os.getpid()}@{socket.gethostname()}",
                    without_gossip=True,
                    without_mingle=True,
                    without_heartbeat=not self._config.broker_monitoring,
                ).start()
            except (Exception, SystemExit):
                log.exception("the broker's consumer stopped; jobs are found by polling meanwhile")
            time.sleep(TIMEOUT_SECONDS)

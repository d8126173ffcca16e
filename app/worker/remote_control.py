"""Our answers to `celery control`. Each command is honoured, or refused with the way to do it.

Celery's own would act on its pool and its messages. Our jobs are rows that run in slots, so those
commands would reply that all is well and change nothing.
"""

import logging
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from celery.worker.control import active as celerys_active
from celery.worker.control import control_command, inspect_command

from app.jobs.schemas import Lane
from app.worker.slot import Assignment
from app.worker.supervisor import Worker

Reply: TypeAlias = dict[str, str]

_CANCEL = "Cancel a job with POST /jobs/{id}/cancel."
_RESIZE = "Set IBR_WORKER_SLOTS, or change the number of workers."
_REFUSED = {
    "revoke": _CANCEL,
    "revoke_by_stamped_headers": _CANCEL,
    "terminate": _CANCEL,
    "time_limit": "Set IBR_JOB_SECONDS.",
    "rate_limit": _RESIZE,
    "pool_grow": _RESIZE,
    "pool_shrink": _RESIZE,
    "autoscale": _RESIZE,
    "pool_restart": "Restart the worker.",
}

log = logging.getLogger(__name__)


def register_commands(
    worker: Worker,
    lanes: dict[str, Lane],
    assignments: Mapping[str, Assignment],
    on_shutdown: Callable[[], None] | None,
) -> None:
    """`lanes` are by the names of their queues, and `assignments` by the ids of their tasks."""
    served = {queue: lane for queue, lane in lanes.items() if worker.serves(lane)}
    name_a_queue = f"This worker's queues are {', '.join(served)}."

    def cancel_consumer(_: Any, queue: str, **__: Any) -> Reply:
        if queue not in served:
            return _refusal("cancel_consumer", name_a_queue)
        worker.pause(served[queue])
        return _done(f"no longer taking the jobs of {queue}")

    def add_consumer(_: Any, queue: str, **__: Any) -> Reply:
        if queue not in served:
            return _refusal("add_consumer", name_a_queue)
        worker.resume(served[queue])
        return _done(f"taking the jobs of {queue}")

    def shutdown(_: Any, **__: Any) -> Reply:
        if on_shutdown is None:
            return _refusal("shutdown", "This worker is part of `ibr serve`. Send that SIGTERM.")
        on_shutdown()
        return _done("stopping; running jobs go back to the queue")

    def active(state: Any, **options: Any) -> list[dict[str, Any]]:
        """Each task shows the job that it runs, which may not be the one that its message named."""
        tasks: list[dict[str, Any]] = celerys_active(state, **options)
        for task in tasks:
            assignment = assignments.get(task["id"])
            if assignment is not None and assignment.job_id is not None:
                task["args"] = [assignment.job_id]
        return tasks

    inspect_command(name="active", alias="dump_active")(active)
    for command in (cancel_consumer, add_consumer, shutdown):
        control_command(name=command.__name__)(command)
    for name, remedy in _REFUSED.items():
        control_command(name=name)(_refusing(name, remedy))


def _refusing(name: str, remedy: str) -> Callable[..., Reply]:
    return lambda *_, **__: _refusal(name, remedy)


def _refusal(name: str, remedy: str) -> Reply:
    # Logged too, because most senders do not wait for the reply.
    log.warning("Celery command refused", extra={"command": name, "remedy": remedy})
    return {"error": f"ibr-service refuses this {name}. {remedy}"}


def _done(what: str) -> Reply:
    log.info(f"by Celery's command, {what}")
    return {"ok": what}

"""What any process does for all jobs: it ends leases that ran out, and deletes old jobs."""

import logging
import threading
import time
from collections.abc import Callable

from app.config import Config
from app.db.database import Database
from app.db.outages import OUTAGES
from app.jobs import leases, queue

ROUND_SECONDS = 0.5
# A new process may have just missed an outage. Live workers renew well within this.
GRACE_AT_START_SECONDS = 6
RETENTION_ROUND_SECONDS = 60

log = logging.getLogger(__name__)


def keep_house(
    config: Config, database: Database, stopped: threading.Event, on_change: Callable[[str], None]
) -> None:
    """While the database is away nobody can renew, so afterwards every lease gets its full time."""
    last_round = time.monotonic()
    trusted_from = last_round + min(config.lease_seconds, GRACE_AT_START_SECONDS)
    next_retention = last_round
    while not stopped.wait(ROUND_SECONDS):
        try:
            reached = database.reachable()
            now = time.monotonic()
            # A round that took long was held up by a frozen database, or by a frozen machine.
            if not reached or now - last_round > ROUND_SECONDS + config.lease_seconds / 2:
                trusted_from = now + config.lease_seconds
            last_round = now
            if now >= trusted_from:
                for job_id in leases.expire(database):
                    on_change(job_id)
            if reached and config.job_retention_seconds and now >= next_retention:
                queue.delete_expired(database, config.job_retention_seconds)
                next_retention = now + min(
                    config.job_retention_seconds / 4, RETENTION_ROUND_SECONDS
                )
        except OUTAGES:
            trusted_from = time.monotonic() + config.lease_seconds
        except Exception:
            log.exception("unexpected error in housekeeping")

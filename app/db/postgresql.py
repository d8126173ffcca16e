"""Connections that give up on a server that has gone silent.

A frozen server's kernel still acknowledges packets, so TCP's timeouts never fire, and it cannot
enforce a `statement_timeout` either. psycopg has no public timeout on the client's side, so this
wraps its undocumented `Connection.wait`. pyproject.toml bounds its version, and `check_psycopg`
tries the wrapping at start.
"""

import time
from typing import Any

import psycopg
import sqlalchemy as sa

from app.errors import StartupError

# psycopg reports a silence every 0.1 s. A busy machine can miss the short one, so others follow.
TRIAL_SILENCES_SECONDS = (0.15, 1, 4)


class ImpatientConnection(psycopg.Connection[Any]):
    silence_seconds = 5.0
    has_noticed_silence = False

    def wait(self, gen: Any, *args: Any, **kwargs: Any) -> Any:
        return super().wait(self._watched(gen), *args, **kwargs)

    def _watched(self, steps: Any) -> Any:
        """psycopg sends its generators the socket's state: 0 if nothing happened in a while."""
        heard = time.monotonic()
        try:
            awaited = next(steps)
            while True:
                if ready := (yield awaited):
                    heard = time.monotonic()
                else:
                    self._end_if_silent_since(heard)
                awaited = steps.send(ready)
        except StopIteration as end:
            return end.value

    def _end_if_silent_since(self, heard: float) -> None:
        self.has_noticed_silence = True
        if time.monotonic() - heard > self.silence_seconds:
            self.pgconn.finish()
            raise psycopg.errors.ConnectionTimeout(f"no answer for {self.silence_seconds:g} s")


def check_psycopg(connection: sa.Connection) -> None:
    """Has the server keep silent for a moment, and sees that we notice."""
    driver = connection.connection.driver_connection
    assert isinstance(driver, ImpatientConnection)
    for seconds in TRIAL_SILENCES_SECONDS:
        connection.execute(sa.select(sa.func.pg_sleep(seconds)))
        if driver.has_noticed_silence:
            return
    raise StartupError(
        f"With psycopg {psycopg.__version__}, a frozen database would hang this process. Install "
        "the version in constraints.txt."
    )

"""Connections that give up on a server that has gone silent.

A frozen server's kernel still acknowledges packets, so TCP's timeouts never fire, and it cannot
enforce a `statement_timeout` either.
"""

import time
from typing import Any

import psycopg


class ImpatientConnection(psycopg.Connection[Any]):
    silence_seconds = 5.0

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
                elif time.monotonic() - heard > self.silence_seconds:
                    self.pgconn.finish()
                    raise psycopg.errors.ConnectionTimeout(
                        f"no answer for {self.silence_seconds:g} s"
                    )
                awaited = steps.send(ready)
        except StopIteration as end:
            return end.value

"""Makes a process start sooner."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def importing() -> Iterator[None]:
    """Pauses the garbage collector around large imports.

    They make many objects and little garbage, and searching them takes a fifth of their time.
    """
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()  # later searches skip them too
        gc.enable()

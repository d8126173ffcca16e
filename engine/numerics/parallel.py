"""Blocks of work on a pool of threads, each running single-threaded BLAS.

That beats BLAS's own threads here: the exponentials run in parallel too, and small
matrices pay nothing for synchronisation. Results come back in order, so sums do not
depend on the number of cores.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import TypeVar

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the controller looks for it)
from threadpoolctl import ThreadpoolController

from engine.numerics.arrays import Floats
from engine.numerics.cgroup import cpu_quota
from engine.numerics.progress import SILENT, Progress

Item = TypeVar("Item")
Result = TypeVar("Result")

# Values in one block, which is 1 MiB. Larger blocks take fewer calls, but leave the cache.
CACHE_SIZED_BLOCK = 2**17
# A block of very wide rows still gets this many, so that the cost of a call stays small beside it.
LEAST_BLOCK_ROWS = 16
# On a smaller matrix, BLAS's own threads cost more to coordinate than they gain. Found by trial.
ROWS_WORTH_BLAS_THREADS = 1200
# The default on a large machine. Each thread holds blocks of its own, so more take more memory.
MOST_THREADS = 8
# Blocks submitted ahead of the reader: more keep the threads busy, but their results take memory.
IN_FLIGHT_PER_THREAD = 2
# A product of fewer multiplications is not worth handing to threads. Found by trial.
LEAST_THREADED_PRODUCT = 2**25
# Rows in one block of a product: tall blocks suit BLAS, and short ones share out more evenly.
MOST_PRODUCT_BLOCK_ROWS = 1024

_this_thread = threading.local()
_limit_lock = threading.Lock()
_limit_holders = 0
_restore_blas: Callable[[], None] | None = None


@cache
def thread_count() -> int:
    """The usable cores within any CPU quota, or OMP_NUM_THREADS where it is set."""
    asked = os.environ.get("OMP_NUM_THREADS", "")
    if asked.isdecimal() and int(asked) > 0:
        return int(asked)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    within_quota = max(round(cpu_quota() or MOST_THREADS), 1)
    return min(cores or 1, within_quota, MOST_THREADS)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread. The limit is process-wide, so the last holder lifts it."""
    global _limit_holders, _restore_blas
    with _limit_lock:
        if _limit_holders == 0:
            _restore_blas = _blas().limit(limits=1).restore_original_limits
        _limit_holders += 1
    try:
        yield
    finally:
        with _limit_lock:
            _limit_holders -= 1
            if _limit_holders == 0 and _restore_blas is not None:
                _restore_blas()


def _in_pool() -> bool:
    return getattr(_this_thread, "in_pool", False)


def _enter_pool() -> None:
    _this_thread.in_pool = True


def blas_threads(rows: int) -> AbstractContextManager[object]:
    """Lets BLAS use every thread on one large matrix, unless the threads are busy already."""
    if rows < ROWS_WORTH_BLAS_THREADS or _in_pool():
        return nullcontext()
    limit: AbstractContextManager[object] = _blas().limit(limits=thread_count())
    return limit


def eigh(matrix: Floats) -> tuple[Floats, Floats]:
    """Eigenvalues, largest first, and eigenvectors of a symmetric matrix."""
    with blas_threads(len(matrix)):
        values, vectors = np.linalg.eigh(matrix)
    return values[::-1].copy(), vectors[:, ::-1].copy()


def ordered_map(
    work: Callable[[Item], Result],
    items: Sequence[Item],
    progress: Progress = SILENT,
    *,
    parallel: bool = True,
) -> Iterator[Result]:
    """`map` on threads. Results come in the order of the items, and few are held at a time.

    A call from inside `work` stays on that thread, since the pool's others are busy already.
    """
    threaded = parallel and len(items) > 1 and thread_count() > 1 and not _in_pool()
    results = _threaded(work, items) if threaded else map(work, items)
    for done, result in enumerate(results, start=1):
        progress(done / len(items))
        yield result


def _own_pool() -> ThreadPoolExecutor:
    """The calling thread's own pool, so that a small request never queues behind a large one."""
    if getattr(_this_thread, "process", None) != os.getpid():  # threads do not survive a fork
        _this_thread.pool = ThreadPoolExecutor(thread_count(), initializer=_enter_pool)
        _this_thread.process = os.getpid()
    pool: ThreadPoolExecutor = _this_thread.pool
    return pool


def _threaded(work: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    pool = _own_pool()
    running = deque[Future[Result]]()
    with serial_blas():
        try:
            for item in items:
                running.append(pool.submit(work, item))
                if len(running) > IN_FLIGHT_PER_THREAD * thread_count():
                    yield running.popleft().result()
            while running:
                yield running.popleft().result()
        finally:
            # After an error or an early exit, cancel what has not begun and wait for the rest.
            wait([future for future in running if not future.cancel()])


def row_blocks(rows: int, width: int, least: int = LEAST_BLOCK_ROWS) -> list[slice]:
    """Slices of rows such that a block of `width` columns stays in the processor's cache.

    Every block but the last has at least `least` rows, even if it then outgrows the cache.
    """
    step = max(least, CACHE_SIZED_BLOCK // max(width, 1))
    return [slice(start, min(start + step, rows)) for start in range(0, rows, step)]


def stack_blocks(
    work: Callable[[slice], Floats], blocks: Sequence[slice], progress: Progress = SILENT
) -> Floats:
    """The results for consecutive blocks of rows, one under the other."""
    return np.concatenate(list(ordered_map(work, blocks, progress)))


def product(left: Floats, right: Floats) -> Floats:
    """`left @ right`, on all threads when it is large."""
    multiplications = left.size * right.shape[1]
    if multiplications < LEAST_THREADED_PRODUCT:
        return left @ right
    half_the_rows = (len(left) + 1) // 2
    block_rows = min(half_the_rows, MOST_PRODUCT_BLOCK_ROWS)
    # At this width the cache holds one row, so `least` alone sets the size of a block.
    blocks = row_blocks(len(left), width=CACHE_SIZED_BLOCK, least=block_rows)
    return stack_blocks(lambda rows: left[rows] @ right, blocks)

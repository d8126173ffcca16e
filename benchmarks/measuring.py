"""Time, peak memory and tables."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import geometric_mean, median

import numpy as np
from threadpoolctl import threadpool_info


def timed(work):
    started = time.perf_counter()
    result = work()
    return time.perf_counter() - started, result


def median_seconds(work, repeats):
    return sorted(timed(work)[0] for _ in range(repeats))[repeats // 2]


def memory_mb(field="VmHWM", pid="self"):
    """A process's peak (VmHWM) or present (VmRSS) resident memory. Needs Linux."""
    return int(Path(f"/proc/{pid}/status").read_text().split(f"{field}:")[1].split()[0]) * 1024e-6


def reset_peak(pid):
    Path(f"/proc/{pid}/clear_refs").write_text("5")


def isolated(work, *arguments):
    """In a fresh process, whose peak memory is then the work's own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def heading(*columns):
    print()
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def significant(value):
    """Four digits, or all the whole ones."""
    return f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"


def averages(ratios):
    """A geometric mean can rest on a few large wins, so the median stands beside it."""
    ratios = list(ratios)
    return (
        f"Geometric mean {geometric_mean(ratios):.3f}; median {median(ratios):.3f}; "
        f"worst {max(ratios):.3f}"
    )


def print_blas():
    """OPENBLAS_CORETYPE can force an older kernel, which changes every time."""
    libraries = [each for each in threadpool_info() if each["user_api"] == "blas"]
    print("BLAS kernel:", ", ".join(sorted({each.get("architecture", "?") for each in libraries})))


def interval_score(lower, upper, y, level=0.95):
    """Gneiting and Raftery's: the width, plus 2 / (1 - level) times any miss."""
    misses = np.maximum(lower - y, 0) + np.maximum(y - upper, 0)
    return np.mean(upper - lower + 2 / (1 - level) * misses)

import pytest

from engine.numerics.parallel import thread_count


@pytest.fixture(scope="module", autouse=True)
def _threads(request):
    """One thread, unless the file is marked `threaded`.

    The tests' processes already fill the cores, so more threads only add the cost of contending.
    """
    with pytest.MonkeyPatch.context() as patch:
        if not request.node.get_closest_marker("threaded"):
            patch.setenv("OMP_NUM_THREADS", "1")
        thread_count.cache_clear()
        yield
    thread_count.cache_clear()

import gc
import os

import pytest
from hypothesis import settings

from tests.support import forking

# The tests' processes already fill the cores, and BLAS's idle threads would spin on them too.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # what has been imported stays, so the collector need not search it again


@pytest.hookimpl(tryfirst=True)  # before any fixture
def pytest_runtest_setup():
    forking.allow()


@pytest.hookimpl(tryfirst=True)  # before xdist reads the marks
def pytest_collection_modifyitems(items):
    """Tests that share a server or a fit run in one process, so that it is made once."""
    for item in items:
        if group := _group_of(item):
            item.add_marker(pytest.mark.xdist_group(group))


def _group_of(item):
    if {"server", "new_database"} <= set(item.fixturenames):
        return f"{item.callspec.params['new_database']}-server"
    starts_its_own = "tmp_path" in item.fixturenames and item.path.parent.name == "app"
    return None if starts_its_own else item.path.stem

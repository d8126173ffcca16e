"""The peers' held-out predictions, kept on disk until their code or their table changes."""

import hashlib
import inspect

import numpy as np

from benchmarks import family_peers, peers
from tests.support.data import ROOT

FOLDER = ROOT / ".cache/peers"


def held_out(peer, frame, y, tests):
    """The named peer's answers for each test set, one after the other."""
    columns = peers.with_calendar(frame)
    fit = getattr(peers, peer)

    def answer(test):
        return fit(columns[~test], y[~test])(columns[test])

    return _cached(answer, tests, about=(peer, list(frame), y.tobytes()))


def held_out_with_family(peer, family, frame, y, exposures, tests):
    columns = peers.with_calendar(frame)
    fit = getattr(family_peers, peer)
    rates = y / exposures

    def answer(test):
        predict = fit(family, columns[~test], rates[~test], exposures[~test])
        return predict(columns[test]) * exposures[test]

    about = (peer, family, inspect.getsource(family_peers), list(frame), rates.tobytes())
    return _cached(answer, tests, about=about)


def _cached(answer, tests, about):
    key = repr((about, inspect.getsource(peers), np.array(tests).tobytes()))
    path = FOLDER / f"{hashlib.sha256(key.encode()).hexdigest()[:24]}.npy"
    if not path.exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        np.save(path, np.hstack([answer(test) for test in tests]))
    return np.load(path)

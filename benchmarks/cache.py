"""The peers' held-out predictions, kept on disk until their code or their table changes."""

import hashlib
import inspect

import numpy as np

from benchmarks import peers
from tests.support.data import ROOT

FOLDER = ROOT / ".cache/peers"


def held_out(peer, frame, y, tests):
    """The named peer's answers for each test set, one after the other."""
    about = (peer, inspect.getsource(peers), list(frame), y.tobytes(), np.array(tests).tobytes())
    path = FOLDER / f"{hashlib.sha256(repr(about).encode()).hexdigest()[:24]}.npy"
    if not path.exists():
        frame, fit = peers.with_calendar(frame), getattr(peers, peer)
        FOLDER.mkdir(parents=True, exist_ok=True)
        np.save(path, np.hstack([fit(frame[~test], y[~test])(frame[test]) for test in tests]))
    return np.load(path)

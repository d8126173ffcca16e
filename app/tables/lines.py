"""Regular CSV on disk, one row to a line, which can be cut between any two rows."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import IO

import numpy as np

from engine.service_api import Bools, Ints

BLOCK_BYTES = 2**17


@dataclass(frozen=True)
class Lines:
    path: Path
    separator: str
    rows: range  # their lines, from 0
    breaks: Ints  # how many line breaks come before each block

    @classmethod
    def of(cls, path: Path, separator: str, first_line: int) -> "Lines":
        counts, is_open = [0], False
        with path.open("rb") as file:
            while len(breaks := _next_breaks(file)):
                counts.append(int(np.count_nonzero(breaks)))
                is_open = not breaks[-1]
        return cls(path, separator, range(first_line - 1, sum(counts) + is_open), np.cumsum(counts))

    @property
    def head_bytes(self) -> int:
        """The size of all that comes before the rows."""
        with self.path.open("rb") as file:
            return self._start(file, self.rows.start)

    def in_pieces(self, rows: int) -> Iterator[bytes]:
        with self.path.open("rb") as file:
            starts = [self._start(file, line) for line in self.rows[::rows]]
            file.seek(starts[0])
            for start, stop in pairwise([*starts, self.path.stat().st_size]):
                yield file.read(stop - start)

    def _start(self, file: IO[bytes], line: int) -> int:
        if not line:
            return 0
        block = int(np.searchsorted(self.breaks, line)) - 1
        offset = file.seek(block * BLOCK_BYTES)
        return offset + int(np.flatnonzero(_next_breaks(file))[line - self.breaks[block] - 1]) + 1


def _next_breaks(file: IO[bytes]) -> Bools:
    return np.equal(np.frombuffer(file.read(BLOCK_BYTES), np.uint8), ord("\n"))

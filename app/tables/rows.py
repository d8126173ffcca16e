"""A table's rows while it is read, so that a message can say where each stood in the file."""

from dataclasses import dataclass

import polars as pl

from app.errors import quoted
from engine.service_api import Notice


@dataclass
class Rows:
    frame: pl.DataFrame
    first_line: int | None
    warnings: list[Notice]
    kept: pl.Series | None = None  # positions in the file's rows, once some are dropped

    def place(self, row: int) -> str:
        if self.first_line is None:
            return f"row {row}"
        return f"row {row} (line {self.line(row)})"

    def line(self, row: int) -> int:
        return (self.first_line or 0) + (row if self.kept is None else int(self.kept[row]))

    def drop(self, unwanted: pl.Series) -> None:
        if unwanted.any():
            self.kept = (~unwanted).arg_true() if self.kept is None else self.kept.filter(~unwanted)
            self.frame = self.frame.filter(~unwanted)

    def shown(self, row: int) -> str:
        return quoted(", ".join(str(cell) for cell in self.frame.row(row) if cell is not None))

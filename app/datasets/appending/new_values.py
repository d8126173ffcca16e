"""The cells of appended rows, read as the old rows' were. What does not fit a column is refused."""

from datetime import date

import polars as pl

from app.datasets.appending.old_rows import OldRows
from app.errors import InvalidError, listed, quoted
from app.tables.columns import Typed, Written, detected
from app.tables.rows import Rows
from app.tables.table import Format, ReadOptions, SourceNotes
from app.tables.values.dates import MOMENT
from app.tables.values.drafts import Draft, as_written
from app.tables.values.inference import are_gaps, examples, finite, note_unread
from app.tables.values.known import read_values, strays_among
from app.tables.values.locale import Known, spellings_in_file, telling_cells
from app.tables.values.lone_cells import is_value
from app.tables.values.missing import MARKS, blanked
from engine.service_api import Levels

# Python looks at each level, so the new ones are matched by meaning only among so many old ones.
MOST_MATCHED_LEVELS = 100_000
# And so many show whether a column holds values.
EXAMINED_LEVELS = 1000
SHOWN_LEVELS = 3


class AsBefore:
    """A `Conversion`. Its faults wait for `raise_faults`, since they may lie in a row of totals."""

    def __init__(
        self, old: OldRows, notes: SourceNotes, *, old_names: dict[str, str], named: set[str]
    ) -> None:
        """`old_names` is by the new file's names. `named` are the columns that `types` names."""
        self._old = old
        self._notes = notes
        self._old_names = old_names
        self._named = named
        self._faults: list[InvalidError] = []

    def __call__(
        self, columns: list[Written], rows: Rows, options: ReadOptions, found: Format
    ) -> tuple[list[Draft], list[Typed]]:
        self._faults = []
        known = {
            column: known
            for column, old_name in self._old_names.items()
            if (known := self._old.known(old_name)) is not None
        }
        own_cells = {column.name: column.cells for column in columns}
        telling = [telling_cells(own_cells[name], each) for name, each in known.items()]
        spellings = spellings_in_file(list(known.values()), telling, self._notes)
        read = {
            name: self._column(each._replace(spelling=spelling), own_cells[name], rows, options)
            for (name, each), spelling in zip(known.items(), spellings, strict=True)
        }

        # The others were empty so far, or will be left out.
        others = [column for column in columns if column.name not in known]
        types = {name: kind for name, kind in options.types.items() if name not in known}
        drafts, typed = detected(others, rows, options.model_copy(update={"types": types}), found)
        for column, each in zip(drafts, typed, strict=True):
            if column.name not in self._old_names:
                column.warnings, column.question = [], None
            read[column.name] = column, each
            column.name = self._old_names.get(column.name, column.name)
        return [read[each.name][0] for each in columns], [read[each.name][1] for each in columns]

    def raise_faults(self) -> None:
        """Refuses the file for the first fault's kind, and names each column that has it."""
        if self._faults:
            first = self._faults[0]
            details = [fault.detail for fault in self._faults if fault.code == first.code]
            raise InvalidError(first.code, listed(details, 3, " "))

    def _column(
        self, known: Known, cells: pl.Series, rows: Rows, options: ReadOptions
    ) -> tuple[Draft, Typed]:
        written = as_written(cells)
        column = Draft(known.name, known.type, text=written.str.strip_chars(), cells=written)
        column.spelling = known.spelling
        old_values = self._old.values[self._old.dataset.slot(known.name)]
        if known.type in ("category", "text"):
            has_usual_marks = options.of_column(known.name).missing_values != []
            return column, (known.type, self._levels(column, old_values, rows, has_usual_marks))

        are_dates = known.type == "datetime"
        numbers = old_values.to_physical().drop_nulls().to_numpy()
        span = (float(numbers.min()), float(numbers.max()))
        values, is_gap = read_values(cells, known.spelling, span, are_dates=are_dates)
        self._check_unread(column, values, values.is_null() & ~is_gap, rows)
        if _are_times_of_day(values) and not _are_times_of_day(old_values):
            self._refuse_type(column, values.is_not_null(), rows, "dates", "times of day")
        return column, (known.type, finite(column, values, rows))

    def _check_unread(
        self, column: Draft, values: pl.Series, is_unread: pl.Series, rows: Rows
    ) -> None:
        if not is_unread.any():
            return
        unread, spelling = column.text.filter(is_unread), column.spelling
        are_dates = values.dtype == MOMENT
        is_usual = spelling.strays and len(unread) <= values.count()
        if column.name in self._named:
            note_unread(column, is_unread, values, rows)
        elif not strays_among(unread, spelling, of_dates=are_dates).all():
            shown = f"{quoted(column.name)} has {examples(column, is_unread, rows)}"
            unit = "is plain numbers" if spelling.unit is None else f"is in {quoted(spelling.unit)}"
            self._faults.append(
                InvalidError(
                    "ambiguous_dates",
                    f"{shown}, and neither the old rows nor the file settle the order of day and "
                    "month. Correct the file, or set 'date_order'.",
                )
                if are_dates
                else InvalidError(
                    "unit_mismatch", f"{shown}, but {unit} in the dataset. Write it so."
                )
            )
        elif is_usual or are_gaps(unread, values):
            note_unread(column, is_unread, values, rows)
        else:
            self._refuse_type(
                column, is_unread, rows, "dates" if are_dates else "numbers", "others"
            )

    def _levels(
        self, column: Draft, old_values: pl.Series, rows: Rows, has_usual_marks: bool
    ) -> pl.Series:
        """Respells 7 as 007, or OSLO as Oslo, where only one old level can be meant."""
        old = old_values.drop_nulls().unique(maintain_order=True)
        usual_marks = set(MARKS if has_usual_marks else [""]) - set(old.filter(old.is_in(MARKS)))
        text = blanked(
            column.text, column.text.is_in([*usual_marks, *column.spelling.missing_values])
        )
        text = text.str.normalize("NFC")
        new = text.filter(~text.is_in(old.implode())).drop_nulls().unique(maintain_order=True)
        if not len(new) or len(old) > MOST_MATCHED_LEVELS or column.name in self._named:
            return text
        levels = Levels(old)
        respelled = {each: old[code] for each in new if (code := levels.code_of(each)) is not None}
        # An upload writes true and false in lower case, so that is no news.
        if respelled and not old.is_in(["true", "false"]).all():
            pairs = [f"{quoted(now)} as {quoted(before)}" for now, before in respelled.items()]
            column.warn(
                "levels_respelled",
                f"spells some levels unlike the old rows, and was read with "
                f"{listed(pairs, SHOWN_LEVELS)}. To keep them apart, name the column in 'types'.",
            )
        text = text.replace(respelled)
        are_values = all(map(is_value, text.drop_nulls().unique().head(EXAMINED_LEVELS)))
        if are_values and not any(map(is_value, old.head(EXAMINED_LEVELS))):
            self._refuse_type(column, text.is_not_null(), rows, "words", "numbers or dates")
        return text

    def _refuse_type(
        self, column: Draft, is_wrong: pl.Series, rows: Rows, held: str, found: str
    ) -> None:
        if is_wrong.any():
            detail = (
                f"{quoted(column.name)} holds {held} in the dataset, but the new file has {found} "
                f"there: {examples(column, is_wrong, rows)}. Correct the file. To take it as it "
                f"is, set this column to {column.asked} in 'types'. What cannot be read is then "
                "missing."
            )
            self._faults.append(InvalidError("type_mismatch", detail))


def _are_times_of_day(values: pl.Series) -> bool:
    """Those are stored as falling on the first day of 1970."""
    if values.dtype != MOMENT or not values.count():
        return False
    return bool((values.dt.date() == date(1970, 1, 1)).all())

"""Predictions as the columns of a table, and tables as CSV that is safe to open."""

import numpy as np
import polars as pl

from app.models.catalog import Served
from app.predictions.outcome import Outcome
from app.predictions.schemas import PredictionOptions
from app.tables.table import ISO_MOMENT, slot

# An apostrophe keeps a spreadsheet from running text as a formula. A number or a dash needs none.
_FORMULA = r"^\s*[-=+@＝＋－＠]"
_HARMLESS = r"^ *(-+|[-+] ?[$€£]?[0-9.,' ]*[0-9][.,]?([eE][-+]?[0-9]+)? ?[%$€£]?) *$"
# Semicolons and tabs too, at which a spreadsheet in another locale would start a new cell.
_NEEDS_QUOTES = '[,;\t"\r\n]'


def added_names(served: Served, options: PredictionOptions) -> list[str]:
    return [
        "prediction",
        *(("lower", "upper", "std_error") if options.interval else ()),
        *(f"quantile_{probability}" for probability in options.quantiles or ()),
        *(f"slope_{name}" for name in served.features if options.slopes),
        "flag",
    ]


def added_columns(outcome: Outcome, options: PredictionOptions) -> list[pl.Series]:
    found = outcome.prediction
    numbers = [
        found.values,
        *((found.lower, found.upper, found.std_errors) if options.interval else ()),
    ]
    numbers += [] if found.quantiles is None else list(found.quantiles.T)
    numbers += [] if found.slopes is None else list(found.slopes.T)
    codes: list[str | None] = [None] * len(found.values)
    for flag in outcome.flags:
        codes[flag["row"]] = flag["code"]
    columns = [pl.Series(np.asarray(each), nan_to_null=True) for each in numbers]
    return [*columns, pl.Series(codes, dtype=pl.String)]


def answer_as_csv(served: Served, outcome: Outcome, options: PredictionOptions) -> bytes:
    names, columns = added_names(served, options), added_columns(outcome, options)
    if outcome.contributions is not None:
        baseline = np.where(np.isnan(outcome.prediction.values), np.nan, served.explainer.baseline)
        names[-1:-1] = ["baseline", *(f"contribution_{name}" for name in served.inputs)]
        columns[-1:-1] = [
            pl.Series(each, nan_to_null=True) for each in (baseline, *outcome.contributions.T)
        ]
    body = pl.DataFrame({slot(at): column for at, column in enumerate(columns)})
    return as_csv(pl.DataFrame([names], orient="row")) + as_csv(body)


def as_csv(frame: pl.DataFrame) -> bytes:
    """Without a header. Text stays text in a spreadsheet."""
    text = pl.col(pl.String)
    is_formula = text.str.contains(_FORMULA) & ~text.str.contains(_HARMLESS)
    guarded = pl.when(is_formula).then("'" + text).otherwise(text)
    in_quotes = '"' + guarded.str.replace_all('"', '""', literal=True) + '"'
    written = pl.when(text.str.contains(_NEEDS_QUOTES)).then(in_quotes).otherwise(guarded)
    dated = pl.col(pl.Datetime).dt.to_string(ISO_MOMENT).str.strip_suffix("T00:00:00Z")
    plain = frame.cast({pl.Categorical: pl.String}).with_columns(written.name.keep())
    return plain.with_columns(dated).write_csv(include_header=False, quote_style="never").encode()

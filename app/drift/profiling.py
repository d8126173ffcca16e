"""Makes a model's profile from its training rows. Any stored model has all that this needs."""

import math
import re

import numpy as np

from app.drift.accuracy import ExpectedError, losses_of, spread_of
from app.drift.bins import Bins, level_bins, number_bins, presence_bins, series_bins, time_bins
from app.drift.dependence import Neighbours
from app.drift.profile import Profile
from app.drift.training import Training
from app.errors import quoted
from app.models.catalog import Served
from app.models.record import Encoding, Record
from engine.service_api import Floats

# With more degrees of freedom than this for each row, fitted values follow their own rows' noise,
# and are spread more widely than predictions of new rows.
FLEXIBLE_DF_SHARE = 0.1
# Equal rows' fitted values agree to well within this share of the predictions' spread.
PREDICTION_RESOLUTION = 1e-4
# How a fit reports the rows that it left out for their gaps.
_DROPPED = re.compile(r"[\d,]+ of ([\d,]+) rows were dropped for a missing value(: .*)", re.S)
_LAST_OF_MANY = re.compile(r" in ([\d,]*\d) and [\d,]+ more\.")


@np.errstate(over="ignore", invalid="ignore")
def make_profile(served: Served, training: Training) -> Profile:
    record = served.record
    neighbours = _neighbours(served, training.x)
    features = []
    for encoding, values in zip(record.encodings, training.x.T, strict=True):
        bins = _with_dependence(_feature_bins(record, encoding, values), values, neighbours)
        features.append(_with_dropped_gaps(bins, record))

    is_flexible = record.summary.df > FLEXIBLE_DF_SHARE * record.summary.rows
    rates = training.fitted / (1.0 if training.exposures is None else training.exposures)
    usual = _out_of_sample(record, training) if is_flexible else None
    usual = rates if usual is None else usual
    resolution = PREDICTION_RESOLUTION * float(np.subtract(*np.quantile(usual, [0.95, 0.05])))
    prediction = number_bins(record.target, usual, resolution=resolution)
    moves_on = any(
        _is_time(record, each) or each.name in record.group_names for each in record.encodings
    )
    return Profile(
        features=features,
        prediction=_with_dependence(prediction, rates, neighbours),
        prediction_stands_alone=not (is_flexible or moves_on),
        error=_expected_error(served, training),
    )


def _is_time(record: Record, encoding: Encoding) -> bool:
    return encoding.type == "datetime" or encoding.name == record.time


def _feature_bins(record: Record, encoding: Encoding, values: Floats) -> Bins:
    name = encoding.name
    if _is_time(record, encoding):
        return time_bins(name, values)
    if name in record.group_names:
        levels = len(encoding.levels or ())
        is_panel = record.time is not None
        return (series_bins if is_panel and levels else presence_bins)(name, values, levels)
    if encoding.levels is not None:
        return level_bins(name, values, encoding.levels)
    return number_bins(name, values)


def _with_dropped_gaps(bins: Bins, record: Record) -> Bins:
    """A fit that dropped its rows with gaps has none left, yet as many new ones are no change."""
    share = _dropped_share(record, bins.name)
    if bins.training[-1] or not 0 < share < 1:
        return bins
    restored = round(sum(bins.training) * share / (1 - share))
    return bins.model_copy(update={"training": [*bins.training[:-1], restored]})


def _dropped_share(record: Record, feature: str) -> float:
    """Of the dataset's rows, for a gap in this feature. A model records it only in a warning."""
    messages = [each.message for each in record.summary.warnings if each.code == "rows_dropped"]
    said = _DROPPED.match(messages[0]) if messages else None
    if said is None or record.missing == "learn":
        return 0.0
    own = re.search(rf"[:,] {re.escape(quoted(feature))} in ([\d,]*\d)", said[2])
    # A long list names the emptiest columns, so any other has at most as many gaps as the last.
    gaps = own or _LAST_OF_MANY.search(said[2])
    if gaps is None:
        return 0.0
    return float(gaps[1].replace(",", "")) / max(float("0" + said[1].replace(",", "")), 1)


def _neighbours(served: Served, x: Floats) -> Neighbours:
    """Only a fit with `groups` or `time` says that its rows are not independent."""
    record = served.record
    if record.groups is None and record.time is None:
        return Neighbours()
    columns = dict(zip(served.features, x.T, strict=True))
    # A column that is no feature was not stored. The table's own order then has to serve.
    times = columns.get(record.time or "", np.arange(len(x)))
    named = [columns[name] for name in record.group_names if name in columns]
    thinning = record.summary.rows / len(x)
    by_time = np.argsort(times, kind="stable")
    if not named:
        return Neighbours((by_time,), thinning=thinning)
    _, series = np.unique(np.nan_to_num(named, nan=np.inf), axis=1, return_inverse=True)
    by_group = np.lexsort((times, series))
    if record.time is None:
        return Neighbours((by_group,), thinning=thinning)
    return Neighbours((by_group, by_time), series=series, thinning=thinning)


def _with_dependence(bins: Bins, values: Floats, neighbours: Neighbours) -> Bins:
    if not neighbours.orders:
        return bins
    places = bins.places(values)
    is_gap = places == len(bins.labels) - 1
    if bins.level_bins is None:
        scores = places[:, None].astype(float)
    else:
        scores = (places[:, None] == np.arange(len(bins.labels) - 1)).astype(float)
    if not is_gap.all():
        scores[is_gap] = scores[~is_gap].mean(axis=0)
    found = {
        "dependence": neighbours.dependence(scores),
        "gap_dependence": neighbours.dependence(is_gap.astype(float)),
    }
    return bins.model_copy(update=found)


def _out_of_sample(record: Record, training: Training) -> Floats | None:
    """The nearest thing to predictions of new rows that the model has, if it has any."""
    if training.exposures is not None:  # held-out amounts are stored without their exposures
        return None
    if training.held_out is not None and record.time is None:  # or they are only the last times
        return training.held_out[:, 1]
    residuals = training.y - training.fitted
    size = math.sqrt(np.mean(residuals**2))
    if record.summary.family != "gaussian" or not (record.summary.loo_rmse and size):
        return None
    # Leave-one-out predictions, as if every row had the same leverage.
    return training.y - residuals * (record.summary.loo_rmse / size)


def _expected_error(served: Served, training: Training) -> ExpectedError | None:
    """Held-out rows are taken without any weights, as a scoring takes its own."""
    record = served.record
    summary = record.summary
    is_validated = training.held_out is not None
    if training.held_out is not None:
        losses = losses_of(served, observed=training.held_out[:, 0], means=training.held_out[:, 1])
    elif summary.loo_rmse is not None and summary.family == "gaussian":
        losses = (training.y - training.fitted) ** 2
    else:
        return None
    if losses is None:
        return None
    mean_loss = (
        max(float(losses.mean()), 0.0) if is_validated else float(summary.loo_rmse or 0) ** 2
    )
    if not (math.isfinite(mean_loss) and np.isfinite(losses).all()):
        return None
    dependence = 1.0
    if record.groups or record.time:
        ranks = np.argsort(np.argsort(losses)).astype(float)
        dependence = Neighbours((np.arange(len(losses)),)).dependence(ranks)
    return ExpectedError(
        measure="rmse" if summary.family == "gaussian" else "deviance",
        basis="validation" if is_validated else "leave_one_out",
        rows=len(losses) if is_validated else summary.rows,
        mean_loss=mean_loss,
        spread=spread_of(losses),
        dependence=dependence,
    )

"""The engine behind scikit-learn's estimator interface."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import issparse

from engine.columns.time_zones import require_zone
from engine.errors import EngineError, Notice, rows_numbered
from engine.explanations.effects import effects
from engine.fitting import fit
from engine.inputs.sample import LEAST_ROWS, Feature
from engine.inputs.settings import (
    Criterion,
    Direction,
    FamilyName,
    KernelName,
    ScaleName,
    Settings,
    Smoother,
    WildTargets,
)
from engine.numerics.arrays import Bools, Floats
from engine.prediction.predictor import Interval, Prediction
from engine.sklearn.inspection import contributions, effects_by_name, named_interactions
from engine.targets.yes_no import as_target

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.metrics import r2_score
    from sklearn.utils import check_random_state
    from sklearn.utils.validation import check_array, check_is_fitted, check_X_y, validate_data

    from engine.sklearn.frames import FrameCoding, as_numbers
except ImportError:
    raise ImportError("IBRRegressor needs the extra 'sklearn': pip install '.[sklearn]'") from None

# The parameters that are passed on, unchanged, as the settings of the same names.
_OWN_SETTINGS = (
    "smoother",
    "kernel",
    "df",
    "criterion",
    "iterations",
    "target_scale",
    "family",
    "tweedie_power",
    "wild_targets",
    "monotone",
)
# A seed that is drawn from a RandomState lies below this, so it fits a 32-bit integer.
_SEED_LIMIT = 2**31 - 1
# A sparse matrix of up to so many cells, zeros included, is made dense. That takes 400 MB.
_MOST_SPARSE_CELLS = 50_000_000


class FitWarning(UserWarning):
    """A warning of `IBRRegressor.fit`. `code` is stable; the message is for people."""

    # Unpickling passes the message alone, and then restores `code`.
    def __init__(self, message: str, code: str = "") -> None:
        super().__init__(message)
        self.code = code


class IBRRegressor(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """Regression by iterative bias reduction.

    The parameters are those of `engine.Settings`, with its defaults; `settings` is a dict of any
    others. X may be a frame with categories, text and dates. Under `missing="learn"` it may have
    gaps, and new levels are answered. A target of true/false or yes/no is fitted as the
    probability of a yes. After `fit`, `model_` is the `engine.Model`, `n_iter_` its k, and
    `validation_` its error on held-out rows.

    Dates follow the clock of `time_zone`, an IANA name. Without it they follow the zone of their
    column, or else one with its offsets. After `fit`, `time_zones_` has the zone of each by name.
    """

    def __init__(
        self,
        smoother: Smoother | None = None,
        *,
        kernel: KernelName | None = None,
        df: float | list[float] | dict[str, float] | None = None,
        criterion: Criterion | list[Criterion] | None = None,
        iterations: int | None = None,
        target_scale: ScaleName | None = None,
        family: FamilyName | None = None,
        tweedie_power: float | None = None,
        wild_targets: WildTargets | None = None,
        monotone: dict[str, Direction] | None = None,
        missing: Literal["error", "learn"] = "learn",
        validate: Literal["rows"] | None = None,
        time_zone: str | None = None,
        settings: dict[str, Any] | None = None,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.smoother = smoother
        self.kernel = kernel
        self.df = df
        self.criterion = criterion
        self.iterations = iterations
        self.target_scale = target_scale
        self.family = family
        self.tweedie_power = tweedie_power
        self.wild_targets = wild_targets
        self.monotone = monotone
        self.missing = missing
        self.validate = validate
        self.time_zone = time_zone
        self.settings = settings
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "learn"
        tags.input_tags.sparse = True
        return tags

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
        time: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
    ) -> Self:
        """Weights are precisions, not counts; 0 leaves a row out. See `engine.fit` for the rest.

        Each of the fit's warnings is raised as a `FitWarning`.
        """
        if self.time_zone is not None:
            with _as_value_error():
                require_zone(self.time_zone)
        self._coding = FrameCoding.of(X, self.time_zone)
        validate_data(self, X, y, skip_check_array=True)
        x, target = check_X_y(
            self._coding(X) if self._coding else _dense(X),
            as_target(y),
            y_numeric=True,
            ensure_min_samples=LEAST_ROWS,
            **self._checks(),
        )
        by_row = _row_arguments(
            len(target),
            weights=sample_weight,
            groups=groups,
            time=None if time is None else self._times(time, X, x),
            exposure=exposure,
        )
        kept = _weighted_rows(len(target), by_row.get("weights"))
        if exposure is not None:
            kept &= (by_row["exposure"] != 0) | (target != 0)
        by_kept_row: dict[str, Any] = {name: values[kept] for name, values in by_row.items()}
        rows = np.flatnonzero(kept).tolist()
        with _as_value_error(), rows_numbered(rows):
            self.model_ = fit(
                x[kept],
                target[kept],
                self._settings(),
                features=self._features(),
                missing=self.missing,
                validate=self.validate,
                **by_kept_row,
            )
        zones = self._coding.zones if self._coding else {}
        self.time_zones_ = {self.model_.offered[at].name: zone for at, zone in zones.items()}
        self.n_iter_ = self.model_.summary.iterations
        self.validation_ = self.model_.summary.validation
        for notice in (*self._seed_notices(), *self.model_.summary.warnings):
            warnings.warn(FitWarning(notice.renumbered(rows).message, notice.code), stacklevel=2)
        return self

    def predict(self, X: Any, *, exposure: ArrayLike | None = None) -> Floats:
        """(n,): the predicted mean at each row, in the target's units.

        After a fit with `exposure`, this and the methods below need the new rows' own.
        """
        return self._predicted(X, exposure=exposure).values

    def predict_interval(
        self,
        X: Any,
        level: float = 0.95,
        kind: Interval = "prediction",
        *,
        exposure: ArrayLike | None = None,
    ) -> Floats:
        """(n, 2): the lower and upper ends of each row's interval.

        A `prediction` interval covers a new observation, and a `confidence` interval the mean.
        """
        prediction = self._predicted(X, interval=kind, level=level, exposure=exposure)
        return np.array([prediction.lower, prediction.upper]).T

    def predict_quantiles(
        self, X: Any, quantiles: Sequence[float], *, exposure: ArrayLike | None = None
    ) -> Floats:
        """(n, q): the quantiles of a new observation, at probabilities such as [0.1, 0.9]."""
        probabilities = np.ravel(quantiles).tolist()
        return np.asarray(self._predicted(X, quantiles=probabilities, exposure=exposure).quantiles)

    def score(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        exposure: ArrayLike | None = None,
    ) -> float:
        """R², as for any regressor, but of any target and exposure that `fit` takes."""
        predicted = self.predict(X, exposure=exposure)
        return float(r2_score(as_target(y), predicted, sample_weight=sample_weight))

    def effects(self) -> dict[str, dict[str, Any]]:
        """By name, each feature's `share` of the fit and `partial_dependence` along a `grid`."""
        check_is_fitted(self)
        return effects_by_name(self.model_, effects(self.model_.predictor))

    def interactions(self) -> list[dict[str, Any]]:
        """The pairs of `features` that act together, each with its `share`, the strongest first."""
        check_is_fitted(self)
        return named_interactions(self.model_, effects(self.model_.predictor))

    def contributions(self, X: Any) -> tuple[float, Floats]:
        """A baseline, and (n, d) Shapley values. With it, each row's sum to its prediction.

        After a fit with `exposure`, they are for one unit of it.
        """
        x = self._numbers(X)
        with _as_value_error():
            return contributions(self.model_, x)

    def _predicted(self, rows: Any, **options: Any) -> Prediction:
        x = self._numbers(rows)
        with _as_value_error():
            return self.model_.predict(x, **options)

    def _numbers(self, rows: Any) -> Floats:
        """New rows, checked and coded as those of the fit were."""
        check_is_fitted(self)
        rows = _dense(rows)
        if self._coding:
            validate_data(self, rows, reset=False, skip_check_array=True)
            return np.asarray(check_array(self._coding(rows), **self._checks()))
        finite = self._checks()["ensure_all_finite"]
        return np.asarray(validate_data(self, rows, reset=False, ensure_all_finite=finite))

    def _times(self, time: ArrayLike, frame: Any, x: Floats) -> Floats:
        """On the clock of the column that holds them, since the engine finds it by equality."""
        column = self._coding.column_of_time(frame, time) if self._coding else None
        return as_numbers(time, self.time_zone) if column is None else x[:, column]

    def _features(self) -> list[Feature] | list[str] | None:
        """What the columns of X are, as far as its type tells."""
        if self._coding:
            return self._coding.features
        names = getattr(self, "feature_names_in_", None)
        return None if names is None else list(names)

    def _checks(self) -> dict[str, Any]:
        """The arguments for scikit-learn's checks of an array."""
        return {
            "estimator": self,
            "ensure_all_finite": "allow-nan" if self.missing == "learn" else True,
        }

    def _settings(self) -> Settings:
        """A parameter overrides its entry in `settings`, and a seed there `random_state`."""
        parameters = {name: getattr(self, name) for name in _OWN_SETTINGS}
        given = {name: value for name, value in parameters.items() if value is not None}
        seed = self.random_state
        if seed is None or isinstance(seed, np.random.RandomState):
            seed = check_random_state(seed).randint(_SEED_LIMIT)
        return Settings(**{"seed": seed} | (self.settings or {}) | given)

    def _seed_notices(self) -> list[Notice]:
        """A `random_state` that was set on purpose must not be ignored in silence."""
        seed = (self.settings or {}).get("seed")
        if seed is None or self.random_state in (None, 0, seed):
            return []
        message = (
            f"'random_state' has no effect, because 'settings' has the seed {seed}. "
            "Remove one of the two."
        )
        return [Notice("random_state_ignored", message)]


def _dense(rows: Any) -> Any:
    """A sparse matrix as an array, since every pilot measures distances in all the columns."""
    is_sparse: bool = issparse(rows)
    if not is_sparse:
        return rows
    if math.prod(rows.shape) > _MOST_SPARSE_CELLS:
        raise ValueError(
            f"This sparse matrix has the shape {rows.shape}, and at most {_MOST_SPARSE_CELLS:,} "
            "cells can be made dense. Pass categories as columns of a frame, without one-hot "
            "encoding, or reduce the columns first, as TruncatedSVD does."
        )
    return rows.toarray()


@contextmanager
def _as_value_error() -> Iterator[None]:
    """scikit-learn expects that of bad input."""
    try:
        yield
    except EngineError as error:
        raise ValueError(str(error)) from error


def _row_arguments(
    rows: int,
    *,
    weights: ArrayLike | None,
    groups: ArrayLike | None,
    time: ArrayLike | None,
    exposure: ArrayLike | None,
) -> dict[str, NDArray[Any]]:
    """Those that were given, as arrays, under the names that `engine.fit` has for them."""
    arguments = {
        "weights": weights,
        "groups": groups,
        "time": time,
        "exposure": exposure,
    }
    given = {name: np.asarray(values) for name, values in arguments.items() if values is not None}
    if any(
        values.shape[: 1 if name == "groups" else None] != (rows,) for name, values in given.items()
    ):
        raise ValueError("Give sample_weight, groups, time and exposure one value for each row.")
    return given


def _weighted_rows(rows: int, weights: NDArray[Any] | None) -> Bools:
    """Marks the rows whose weight is not 0. The engine itself takes only positive weights."""
    kept: Bools = np.ones(rows, dtype=bool) if weights is None else weights != 0
    if not kept.any():
        raise ValueError("Every weight is zero. Give some rows a positive one.")
    return kept

"""A yes/no target behind scikit-learn's interface for classifiers."""

from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from engine.inputs.settings import Direction
from engine.numerics.arrays import Floats
from engine.sklearn.estimator import IBRRegressor

# isort: split
# The import above says what to install if scikit-learn is missing.
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.multiclass import type_of_target
from sklearn.utils.validation import assert_all_finite, check_is_fitted, column_or_1d, validate_data


class IBRClassifier(ClassifierMixin, BaseEstimator):  # type: ignore[misc]
    """Tells two classes apart, by iterative bias reduction with the logit link.

    The parameters and X are as for `IBRRegressor`. After `fit`, `regressor_` is the one that
    predicts the probability of `classes_[1]`. It has the intervals, effects and contributions.
    """

    def __init__(
        self,
        *,
        monotone: dict[str, Direction] | None = None,
        missing: Literal["error", "learn"] = "learn",
        validate: Literal["rows"] | None = None,
        time_zone: str | None = None,
        settings: dict[str, Any] | None = None,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.monotone = monotone
        self.missing = missing
        self.validate = validate
        self.time_zone = time_zone
        self.settings = settings
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags = IBRRegressor(missing=self.missing).__sklearn_tags__().input_tags
        tags.classifier_tags.multi_class = False
        return tags

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
        time: ArrayLike | None = None,
    ) -> Self:
        """y has two classes, of any type. The rest is as for `IBRRegressor.fit`."""
        validate_data(self, X, y, skip_check_array=True)
        labels = column_or_1d(y, warn=True)
        assert_all_finite(labels, input_name="y")
        if (kind := type_of_target(labels, raise_unknown=True)) != "binary":
            raise ValueError(
                f"Only binary classification is supported, and y is {kind}. Use IBRRegressor for "
                "numbers, or OneVsRestClassifier for more classes."
            )
        self.classes_, codes = np.unique(labels, return_inverse=True)
        if len(self.classes_) == 1:
            raise ValueError("y has only one class. Add rows of the other.")
        regressor = IBRRegressor(family="binomial", **self.get_params())
        self.regressor_ = regressor.fit(X, codes, sample_weight, groups=groups, time=time)
        self.validation_ = regressor.validation_
        return self

    def predict_proba(self, X: Any) -> Floats:
        """(n, 2): the probability of each of `classes_`."""
        check_is_fitted(self)
        of_second = self.regressor_.predict(X)
        return np.column_stack([1 - of_second, of_second])

    def predict(self, X: Any) -> NDArray[Any]:
        """(n,): the likelier class."""
        likelier = self.predict_proba(X).argmax(axis=1)
        return np.asarray(self.classes_[likelier])

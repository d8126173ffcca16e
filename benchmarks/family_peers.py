"""LightGBM and a generalised linear model, each told the target's family.

A peer takes (family, training frame, rates, exposures) and gives a predictor of rates.
"""

import warnings

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression, TweedieRegressor
from sklearn.metrics import log_loss, mean_tweedie_deviance
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.peers import lightgbm_averaged

POWERS = {"poisson": 1, "tweedie": 1.5, "gamma": 2}
OBJECTIVES = {"binomial": "binary", "poisson": "poisson", "tweedie": "tweedie", "gamma": "gamma"}
# From next to none up to a strong one, for a mean loss on standardised columns.
RIDGE_PENALTIES = (1e-5, 1e-3, 1e-2, 1e-1, 1.0)
INNER_FOLDS = 4
# A mean of 0 or less has no deviance, so it counts as this share of the target's mean.
LEAST_MEAN = 1e-6


def deviance(family, y, means):
    if family == "binomial":
        return 2 * log_loss(y, means, labels=[0, 1])
    return mean_tweedie_deviance(y, np.maximum(means, LEAST_MEAN * y.mean()), power=POWERS[family])


def lightgbm(family, frame, rates, exposures):
    return lightgbm_averaged(frame, rates, weights=exposures, objective=OBJECTIVES[family])


def glm(family, frame, rates, exposures):
    """With the ridge penalty that does best on inner folds."""
    standardised = make_pipeline(
        SimpleImputer(strategy="median", add_indicator=True), StandardScaler()
    )
    x = standardised.fit_transform(pd.get_dummies(frame).to_numpy(float))
    folds = np.random.default_rng(0).permutation(len(rates)) % INNER_FOLDS

    def inner_deviance(penalty):
        held_out = np.empty(len(rates))
        for fold in range(INNER_FOLDS):
            train = folds != fold
            predict = _ridge_glm(family, x[train], rates[train], exposures[train], penalty)
            held_out[~train] = predict(x[~train])
        return deviance(family, rates * exposures, held_out * exposures)

    predict = _ridge_glm(family, x, rates, exposures, min(RIDGE_PENALTIES, key=inner_deviance))
    return lambda new: predict(standardised.transform(pd.get_dummies(new).to_numpy(float)))


def _ridge_glm(family, x, rates, exposures, penalty):
    with warnings.catch_warnings(category=ConvergenceWarning, action="ignore"):
        if family == "binomial":
            logistic = LogisticRegression(C=1 / (penalty * len(x)), solver="newton-cholesky")
            logistic.fit(x, rates)
            return lambda new: logistic.predict_proba(new)[:, 1]
        unit = rates.mean()  # so that the penalty means the same in any currency
        model = TweedieRegressor(
            power=POWERS[family], link="log", alpha=penalty, solver="newton-cholesky"
        )
        model.fit(x, rates / unit, sample_weight=exposures)
        return lambda new: unit * model.predict(new)

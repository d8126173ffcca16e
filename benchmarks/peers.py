"""What users would fit instead. Each peer takes (training frame, y) and gives a predictor."""

import warnings

import numpy as np
import pandas as pd
from catboost import CatBoostRegressor
from lightgbm import Dataset, early_stopping, train
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression, RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.tables import days

PROCESS_TUNING_ROWS, PROCESS_ROWS = 850, 4000


def with_calendar(frame):
    """Each date as days, weekday and day of the year."""
    columns = []
    for _, values in frame.items():
        is_date = values.dtype.kind == "M"
        columns += [days(values), values.dt.weekday, values.dt.dayofyear] if is_date else [values]
    return pd.DataFrame({f"x{at}": values for at, values in enumerate(columns)})


def _on_dummies(*steps):
    def peer(frame, y):
        filled = make_pipeline(SimpleImputer(strategy="median", add_indicator=True), *steps)
        filled.fit(pd.get_dummies(frame).to_numpy(float), y)
        return lambda new: filled.predict(pd.get_dummies(new).to_numpy(float))

    return peer


linear = _on_dummies(LinearRegression())
ridge = _on_dummies(StandardScaler(), RidgeCV(np.logspace(-3, 4, 22)))
forest = _on_dummies(RandomForestRegressor(random_state=0, n_jobs=-1))
histogram_boosting = _on_dummies(HistGradientBoostingRegressor(random_state=0))


def _stopped_early(frame, y, stopping, weights=None, **settings):
    settings = {"objective": "l2", "learning_rate": 0.05, "verbose": -1, "seed": 0} | settings
    fitted, held = (
        Dataset(frame[rows], y[rows], weight=None if weights is None else weights[rows])
        for rows in (~stopping, stopping)
    )
    return train(settings, fitted, 5000, [held], callbacks=[early_stopping(50, verbose=False)])


def lightgbm(frame, y):
    """One model, stopped early on a tenth of the rows."""
    stopping = np.random.default_rng(0).random(len(y)) < 0.1
    return _stopped_early(frame, y, stopping, num_leaves=63, learning_rate=0.1).predict


def lightgbm_averaged(frame, y, **settings):
    """8 or 48 leaves, whichever does better on four inner folds, averaged over those folds."""
    folds = np.random.default_rng(0).permutation(len(y)) % 4
    least = min(20, max(len(y) // 40, 3))
    sizes = [
        [
            _stopped_early(
                frame, y, folds == fold, num_leaves=leaves, min_data_in_leaf=least, **settings
            )
            for fold in range(4)
        ]
        for leaves in (8, 48)
    ]

    def loss(models):
        return sum(sum(model.best_score["valid_0"].values()) for model in models)

    best = min(sizes, key=loss)
    return lambda new: np.mean([model.predict(new) for model in best], axis=0)


def catboost(frame, y):
    categories = [name for name, values in frame.items() if values.dtype == "category"]

    def coded(rows):
        return rows.assign(**{name: rows[name].cat.codes for name in categories})

    model = CatBoostRegressor(verbose=False, allow_writing_files=False, cat_features=categories)
    model.fit(coded(frame), y)
    return lambda new: model.predict(coded(new))


def gaussian_process(frame, y):
    """Matérn 3/2 with a scale for each feature. Its cubic cost limits the rows that it sees."""
    x = pd.get_dummies(frame).to_numpy(float)
    scaler, order = StandardScaler().fit(x), np.random.default_rng(0).permutation(len(y))
    x, tuning, fitting = scaler.transform(x), order[:PROCESS_TUNING_ROWS], order[:PROCESS_ROWS]
    matern = kernels.Matern(np.full(x.shape[1], 3.0), (1e-2, 1e4), nu=1.5)
    kernel = kernels.ConstantKernel() * matern + kernels.WhiteKernel(0.1)
    with warnings.catch_warnings(category=ConvergenceWarning, action="ignore"):
        tuned = GaussianProcessRegressor(kernel, normalize_y=True).fit(x[tuning], y[tuning])
    final = GaussianProcessRegressor(tuned.kernel_, normalize_y=True, optimizer=None)
    final.fit(x[fitting], y[fitting])
    return lambda new: final.predict(scaler.transform(pd.get_dummies(new).to_numpy(float)))


def conformal_quantiles(frame, y, level=0.95):
    """LightGBM's two quantiles, widened on a fifth of the rows (Romano et al., 2019)."""
    part = np.random.default_rng(0).permutation(len(y)) % 10
    calibrating, tail = part < 2, (1 - level) / 2
    rest = frame[~calibrating], y[~calibrating], part[~calibrating] == 2
    models = [
        _stopped_early(*rest, objective="quantile", alpha=alpha, num_leaves=15)
        for alpha in (tail, 1 - tail)
    ]
    low, high = (model.predict(frame[calibrating]) for model in models)
    misses = np.sort(np.maximum(low - y[calibrating], y[calibrating] - high))
    margin = misses[min(int(np.ceil((len(misses) + 1) * level)), len(misses)) - 1]
    return lambda new: np.array([models[0].predict(new) - margin, models[1].predict(new) + margin])

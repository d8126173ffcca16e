"""The default fit on TabArena's yes/no tables, and on rare claims beside a GLM.

docs/performance.md says where the tables come from, and how to write their files.
"""

from pathlib import Path
from statistics import geometric_mean

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.metrics import roc_auc_score

from benchmarks import family_peers
from benchmarks.arena import PUBLISHED_PEERS, SEEDS
from benchmarks.measuring import heading, row
from tests.support.processes import Api

# 1 - AUC of each of PUBLISHED_PEERS, on the same split.
PUBLISHED = {
    "german": (0.20726, 0.20863, 0.20748, 0.22902, 0.21872),
    "biodeg": (0.07343, 0.072456, 0.069788, 0.066578, 0.066794),
    "churn": (0.065703, 0.066035, 0.062091, 0.062843, 0.062233),
    "shoppers": (0.073449, 0.07282, 0.072129, 0.067676, 0.065976),
    "coupon": (0.15188, 0.14717, 0.1413, 0.13936, 0.14585),
}
CLAIM_SAMPLES = 8
SAMPLE_ROWS = 20_000


def _predicted(
    api: Api, train: pd.DataFrame, test: pd.DataFrame, **fields: object
) -> NDArray[np.float64]:
    model = api.fit(api.upload(train.to_csv(index=False)), "target", **fields)
    file = {"file": test.to_csv(index=False).encode()}
    return np.array(api.ok("POST", f"/models/{model['id']}/predict", files=file)["predictions"])


def compare_on_arena(api: Api, folder: Path) -> None:
    """Each 1 - AUC over that of the first published peer. Ours is a geometric mean over seeds."""
    heading("Table", "Training rows", "auto", *PUBLISHED_PEERS[1:])
    table = []
    for name, (catboost, *others) in PUBLISHED.items():
        frame = pd.read_csv(folder / f"{name}.csv.gz")
        is_test = frame.pop("test") == 1
        frame["target"] = pd.factorize(frame.pop(frame.columns[0]), sort=True)[0]
        train, test = frame[~is_test], frame[is_test]
        answers = [_predicted(api, train, test, seed=seed) for seed in SEEDS]
        ours = geometric_mean(1 - roc_auc_score(test["target"], each) for each in answers)
        table.append(np.array([ours, *others]) / catboost)
        row(name, f"{len(train):,}", *(f"{ratio:.3f}" for ratio in table[-1]))
    row("Geometric mean", "", *(f"{geometric_mean(each):.3f}" for each in np.transpose(table)))


def compare_on_claims(api: Api, folder: Path) -> None:
    """Fits samples of the policies, and predicts all the others."""
    frame = pd.read_csv(folder / "ohlsson.csv.gz").rename(columns={"antskad": "target"})
    frame = frame[frame["duration"] > 0]
    features = frame.drop(columns=["target", "duration"])
    features = features.astype(dict.fromkeys(features.select_dtypes(exclude="number"), "category"))
    y, exposures = frame[["target", "duration"]].to_numpy(float).T
    heading("Sample", "Claims", "Total over the GLM's", "Deviance over the GLM's")
    ratios = []
    for sample in range(CLAIM_SAMPLES):
        train = np.random.default_rng(sample).permutation(len(frame)) < SAMPLE_ROWS
        ours = _predicted(api, frame[train], frame[~train], exposure="duration")
        glm = family_peers.glm("poisson", features[train], (y / exposures)[train], exposures[train])
        theirs = glm(features[~train]) * exposures[~train]
        deviances = [family_peers.deviance("poisson", y[~train], each) for each in (ours, theirs)]
        ratios.append(deviances[0] / deviances[1])
        total = ours.sum() / theirs.sum()
        row(str(sample), f"{y[train].sum():.0f}", f"{total:.3f}", f"{ratios[-1]:.3f}")
    print(f"\nGeometric mean of the deviances' ratios {geometric_mean(ratios):.3f}")

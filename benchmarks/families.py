"""The default fit on yes/no targets, counts and amounts. It is not told the family; peers are."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks import family_peers
from benchmarks.cache import held_out_with_family
from benchmarks.measuring import averages, heading, row
from benchmarks.tables import load, tested_rows

PEERS = {"LightGBM": "lightgbm", "GLM": "glm"}
QUANTILE = 0.9
# A balance there is nearly a line cut off at 0, which no peer with a log link can follow. It is
# left out of the means.
FLATTERING = ("ISLR/Credit",)


class Answers(NamedTuple):
    means: np.ndarray
    quantiles: np.ndarray
    families: set[str]


def ours(api, frame, y, tests, exposure):
    means, quantiles, families = [], [], set()
    for test in tests:
        dataset = api.upload(frame[~test].assign(target=y[~test]).to_csv(index=False))
        model = api.fit(dataset, "target", missing="learn", exposure=exposure)
        file = {"file": frame[test].to_csv(index=False).encode()}
        found = api.ok("POST", f"/models/{model['id']}/predict?quantiles={QUANTILE}", files=file)
        means += found["predictions"]
        quantiles += found["quantiles"]
        families.add(model["family"])
    return Answers(np.array(means, float), np.array(quantiles, float)[:, 0], families)


def compare(api, tables):
    heading("Table", "Shape", "Family", "Chosen", "auto", *PEERS, "Ratio", "Total", "Under P90")
    ratios = {}
    for name, (family, table, exposure) in tables.items():
        frame, y = load(name, table)
        tests = tested_rows(len(y))
        truth = np.hstack([y[test] for test in tests])
        answers = ours(api, frame, y, tests, exposure)
        exposures = pd.Series(np.ones(len(y))) if exposure is None else frame.pop(exposure)
        theirs = [
            held_out_with_family(peer, family, frame, y, exposures.to_numpy(float), tests)
            for peer in PEERS.values()
        ]
        deviances = [
            family_peers.deviance(family, truth, means) for means in (answers.means, *theirs)
        ]
        ratios[name] = deviances[0] / min(deviances[1:])
        row(
            name,
            f"{len(y):,} × {frame.shape[1] + 1}",
            family,
            ", ".join(sorted(answers.families)),
            *(f"{each:.4g}" for each in deviances),
            f"{ratios[name]:.3f}",
            f"{answers.means.sum() / truth.sum():.2f}",
            "" if family == "binomial" else _share_under(truth, answers.quantiles),
        )
    ratios = {name: ratio for name, ratio in ratios.items() if name not in FLATTERING}
    of_yes_or_no = [ratios[name] for name in ratios if tables[name].family == "binomial"]
    print(f"\n{averages(ratios.values())}; worst yes/no {max(of_yes_or_no, default=np.nan):.3f}")


def _share_under(truth, quantiles):
    """Counts and zeros can equal a quantile, so the share is a range."""
    below = f"{np.mean(truth < quantiles):.0%}"
    up_to = f"{np.mean(truth <= quantiles):.0%}"
    return below if below == up_to else f"{below} to {up_to}"

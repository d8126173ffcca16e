"""The default fit beside its peers on public tables, through a running server.

`python -m benchmarks.accuracy [PART...] [--arena FOLDER]`. Without a part, it runs them all.
"""

import argparse
import tempfile
from pathlib import Path
from statistics import geometric_mean

import numpy as np
from sklearn.model_selection import KFold

from benchmarks import arena, events, families, family_tables, forecasts, monotone, panels
from benchmarks.cache import held_out
from benchmarks.measuring import averages, heading, interval_score, print_blas, row, significant
from benchmarks.tables import CHOSEN_COLUMNS, DESIGNED_ON, HELD_OUT, LARGE, load, tested_rows
from tests.support.data import rms
from tests.support.processes import Server

PEERS = {
    "Ridge": "ridge",
    "Forest": "forest",
    "LightGBM": "lightgbm_averaged",
    "CatBoost": "catboost",
}
PEERS_ON_CHOSEN = {
    "Linear": "linear",
    "Forest": "forest",
    "Boosting": "histogram_boosting",
    "Process": "gaussian_process",
}
# Every peer is so poor on a spectrum, and on a rate that follows from the instalments, that these
# are left out of the means.
FLATTERING = ("modeldata/meats", "openintro/loans_full_schema")
LEAST_ROWS_FOR_COVERAGE = 500
ARENA_PARTS = {
    "arena": arena.compare,
    "yes-no": events.compare_on_arena,
    "claims": events.compare_on_claims,
}
PARTS = (
    *ARENA_PARTS,
    "designed",
    "held-out",
    "large",
    "chosen",
    "families",
    "forecasts",
    "panels",
    "monotone",
)


def ours(api, frame, y, tests):
    """Predictions with their lower and upper ends, as (3, rows), and `validation.rmse` pooled."""
    answers, claimed = [], []
    for test in tests:
        dataset = api.upload(frame[~test].assign(target=y[~test]).to_csv(index=False))
        model = api.fit(dataset, "target", missing="learn")
        file = {"file": frame[test].to_csv(index=False).encode()}
        found = api.ok("POST", f"/models/{model['id']}/predict?interval=prediction", files=file)
        answers.append(np.array([found[name] for name in ("predictions", "lower", "upper")], float))
        claimed.append(model["validation"]["rmse"])
    return np.hstack(answers), rms(claimed)


def compare(api, tables, peers, *, five_folds=False):
    """Prints the errors, and gives what `intervals` needs."""
    heading("Table", "Shape", "auto", *peers, "Ratio")
    ratios, results = {}, {}
    for name, table in tables.items():
        frame, y = load(name, table._replace(complete_rows=table.complete_rows or five_folds))
        tests = tested_rows(len(y))
        if five_folds:
            tests = [
                np.isin(np.arange(len(y)), test)
                for _, test in KFold(5, shuffle=True, random_state=0).split(y)
            ]
        truth, (answers, claimed) = (
            np.hstack([y[test] for test in tests]),
            ours(api, frame, y, tests),
        )
        errors = [
            rms(each - truth)
            for each in (answers[0], *(held_out(peer, frame, y, tests) for peer in peers.values()))
        ]
        ratios[name], results[name] = (
            errors[0] / min(errors[1:]),
            (frame, y, tests, truth, answers, claimed),
        )
        shown = map(significant, errors)
        row(name, f"{len(y):,} × {frame.shape[1] + 1}", *shown, f"{ratios[name]:.3f}")
    counted = [ratio for name, ratio in ratios.items() if name not in FLATTERING]
    print(f"\n{averages(counted)}")
    return results


def intervals(results):
    heading("Table", "Test rows", "Covered", "Worst fifth", "Interval score", "`validation.rmse`")
    worst, scores = [], []
    for name, (frame, y, tests, truth, (values, lower, upper), claimed) in results.items():
        inside = (lower <= truth) & (truth <= upper)
        theirs = held_out("conformal_quantiles", frame, y, tests)
        score = interval_score(lower, upper, truth) / interval_score(*theirs, truth)
        scores += [score] * (name not in FLATTERING)
        fifth = min(inside[rows].mean() for rows in np.array_split(np.argsort(values), 5))
        if len(truth) > LEAST_ROWS_FOR_COVERAGE:
            worst.append(fifth)
        figures = (
            f"{inside.mean():.1%}",
            f"{fifth:.1%}",
            f"{score:.2f}",
            f"{claimed / rms(values - truth):.2f}",
        )
        row(name, f"{len(truth):,}", *figures)
    print(
        f"\nWorst fifth: median {np.median(worst):.1%}, least {min(worst):.1%}. "
        f"Interval score {geometric_mean(scores):.3f}"
    )


def parse_arguments():
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--arena", type=Path, metavar="FOLDER", help="of TabArena's tables")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {min(unknown)!r}. Choose from {', '.join(PARTS)}.")
    if ARENA_PARTS.keys() & arguments.parts and arguments.arena is None:
        parser.error("that part needs --arena FOLDER. See docs/performance.md.")
    return arguments


if __name__ == "__main__":
    arguments = parse_arguments()
    asked = arguments.parts or PARTS
    print_blas()
    with tempfile.TemporaryDirectory() as folder, Server(Path(folder)) as server:
        for part, compare_in_folder in ARENA_PARTS.items():
            if part in asked and arguments.arena:
                compare_in_folder(server.api, arguments.arena)
        for part, tables in (("designed", DESIGNED_ON), ("held-out", HELD_OUT)):
            if part in asked:
                intervals(compare(server.api, tables, PEERS))
        if "large" in asked:
            compare(server.api, LARGE, {"LightGBM": "lightgbm"})
        if "chosen" in asked:
            compare(server.api, CHOSEN_COLUMNS, PEERS_ON_CHOSEN, five_folds=True)
        if "families" in asked:
            families.compare(server.api, family_tables.HELD_OUT)
            families.compare(server.api, family_tables.DESIGNED_ON)
        if "forecasts" in asked:
            forecasts.compare_on_m3(server.api)
            forecasts.compare_with_last_season(server.api)
        if "panels" in asked:
            panels.compare(server.api)
        if "monotone" in asked:
            monotone.compare(server.api)

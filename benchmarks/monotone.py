"""Fits with fixed directions, beside LightGBM with the same, and beside our own free fit."""

import numpy as np

from benchmarks import peers
from benchmarks.measuring import averages, heading, row, significant
from benchmarks.tables import Table, load, tested_rows
from tests.support.data import rms

# Each table, with the features that should raise its target and those that should lower it. The
# directions are those that a person who knows the subject would state beforehand.
TABLES = {
    "modeldata/concrete": (Table("compressive_strength"), "cement age", "water"),
    "Ecdat/Computers": (Table("price"), "speed hd ram screen", ""),
    "ISLR/Auto": (Table("mpg", without="name"), "year", "weight horsepower"),
    "mosaicData/SaratogaHouses": (Table("price"), "livingArea landValue bathrooms", ""),
    "AER/CPS1988": (Table("wage", log=True), "education", ""),
    "modeldata/deliveries": (Table("time_to_delivery"), "distance", ""),
    "modeldata/ames": (Table("Sale_Price"), "Gr_Liv_Area Total_Bsmt_SF Year_Built", ""),
    "ggplot2/diamonds": (Table("price"), "carat", ""),
}


def ours(api, frame, y, test, **settings):
    dataset = api.upload(frame[~test].assign(target=y[~test]).to_csv(index=False))
    model = api.fit(dataset, "target", missing="learn", **settings)
    file = {"file": frame[test].to_csv(index=False).encode()}
    return api.ok("POST", f"/models/{model['id']}/predict", files=file)["predictions"]


def lightgbm(frame, y, test, signs):
    columns = peers.with_calendar(frame)
    constraints = [signs.get(name, 0) for name in frame]
    return peers.lightgbm_averaged(columns[~test], y[~test], monotone_constraints=constraints)(
        columns[test]
    )


def compare(api):
    heading("Table", "Directions", "auto", "LightGBM", "Ratio", "Over our free fit")
    ratios = []
    for name, (table, rising, falling) in TABLES.items():
        frame, y = load(name, table)
        signs = dict.fromkeys(rising.split(), 1) | dict.fromkeys(falling.split(), -1)
        monotone = {
            each: "increasing" if sign > 0 else "decreasing" for each, sign in signs.items()
        }
        tests = tested_rows(len(y))
        truth = np.hstack([y[test] for test in tests])
        constrained = rms(
            np.hstack([ours(api, frame, y, t, monotone=monotone) for t in tests]) - truth
        )
        free = rms(np.hstack([ours(api, frame, y, test) for test in tests]) - truth)
        theirs = rms(np.hstack([lightgbm(frame, y, test, signs) for test in tests]) - truth)
        ratios.append(constrained / theirs)
        errors = map(significant, (constrained, theirs))
        row(name, str(len(signs)), *errors, f"{ratios[-1]:.3f}", f"{constrained / free:.3f}")
    print(f"\n{averages(ratios)}")

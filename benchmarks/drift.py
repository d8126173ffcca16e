"""How often drift is reported on unchanged rows and on shifted ones, by simulation.

Run it as `python -m benchmarks.drift [REPORTS]`. Each report has fresh training rows.
"""

import sys
from itertools import product

import numpy as np

from benchmarks.measuring import heading, row
from tests.support.drift import Simulation, mixed_kinds

TRAINING_ROWS = (100, 330, 5000)
NEW_ROWS = (50, 500, 1_000_000)
FEATURES = (3, 200)
SHIFT = 0.5
SHIFTED_ROWS = 500
# A wide report takes so much longer that it is repeated this many times less.
WIDE_DIVISOR = 5


def shares(simulation, *, training_rows, features, repeats):
    """Of the reports that name anything on unchanged rows, and then of those that find a shift."""

    def reports(**options):
        kinds = mixed_kinds(features)
        for _ in range(repeats):
            yield simulation.report(kinds, training_rows=training_rows, **options)

    alarms = [np.mean([each.drifted for each in reports(new_rows=rows)]) for rows in NEW_ROWS]
    found = [each.features[0].drifted for each in reports(new_rows=SHIFTED_ROWS, shift=SHIFT)]
    return [*alarms, np.mean(found)]


def main(reports=1000):
    simulation = Simulation(seed=1)
    alarms = [f"False alarms, {rows:,} new rows" for rows in NEW_ROWS]
    heading("Training rows", "Features", *alarms, f"Shift found in {SHIFTED_ROWS} rows")
    for training_rows, features in product(TRAINING_ROWS, FEATURES):
        repeats = reports if features == min(FEATURES) else reports // WIDE_DIVISOR
        found = shares(simulation, training_rows=training_rows, features=features, repeats=repeats)
        row(f"{training_rows:,}", str(features), *(f"{share:.1%}" for share in found))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

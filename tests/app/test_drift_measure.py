"""The statistics of drift, against SciPy and by simulation. No server takes part."""

import numpy as np
import pytest
from scipy import signal, stats
from scipy.spatial.distance import jensenshannon

from app.drift import measure
from app.drift.accuracy import ExpectedError, spread_of
from app.drift.bins import level_bins, number_bins, time_bins
from app.drift.dependence import Neighbours
from engine.service_api import NEW_LEVEL
from tests.support.drift import NUMBERS, Simulation, batch_of, mixed_kinds, profile_of

OLD = np.array([30.0, 25, 20, 15, 10])
NOW = np.array([20.0, 30, 40, 50, 60])


@pytest.fixture(scope="module")
def simulation():
    return Simulation()


@pytest.fixture
def random():
    return np.random.default_rng(0)


def verdict(bins, values):
    profile = profile_of(bins)
    return profile.compare(profile.count(batch_of(values[:, None]))).features[0]


def test_the_distance_is_jensen_shannons():
    assert measure.distance(OLD, NOW) == pytest.approx(jensenshannon(OLD, NOW, base=2))
    assert measure.distance(OLD, 7 * OLD) == pytest.approx(0, abs=1e-7)
    assert measure.distance(np.array([5, 0]), np.array([0, 9])) == 1


def test_the_three_tests_agree_with_scipy():
    rows = [np.repeat(np.arange(len(OLD)), counts.astype(int)) for counts in (OLD, NOW)]
    by_ranks = stats.mannwhitneyu(*rows, use_continuity=False).pvalue
    assert measure._by_ranks(OLD, NOW) == pytest.approx(by_ranks)
    assert measure._by_pearson(OLD, NOW) == pytest.approx(stats.chi2_contingency([OLD, NOW]).pvalue)
    exact = stats.fisher_exact([[60, 140], [10, 90]], alternative="greater").pvalue
    bound = measure._by_single_bins(np.array([10.0, 90]), np.array([60.0, 140])) / 2
    assert exact <= bound < 1.05 * exact


@pytest.mark.slow
@pytest.mark.parametrize("new_rows", [50, 1_000_000])
@pytest.mark.parametrize(
    ("features", "training_rows", "reports"), [(3, 100, 400), (3, 2000, 300), (200, 100, 60)]
)
def test_at_most_one_report_in_twenty_is_a_false_alarm(
    simulation, features, training_rows, new_rows, reports
):
    simulation.random = np.random.default_rng(1)
    kinds = mixed_kinds(features)
    alarms = [
        simulation.report(kinds, training_rows=training_rows, new_rows=new_rows).drifted
        for _ in range(reports)
    ]
    assert np.mean(alarms) <= 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "features", "reports"), [*((kind, 3, 60) for kind in NUMBERS), ("normal", 200, 40)]
)
def test_half_a_standard_deviation_is_found_in_500_rows(simulation, first, features, reports):
    simulation.random = np.random.default_rng(2)
    kinds = [first, *mixed_kinds(features - 1)]
    found = [
        simulation.report(kinds, training_rows=330, new_rows=500, shift=0.5).features[0].drifted
        for _ in range(reports)
    ]
    assert np.mean(found) >= 0.9


def test_a_sure_shift_that_is_small_is_no_drift(simulation):
    report = simulation.report(["normal"], training_rows=20_000, new_rows=10**6, shift=0.15)
    assert 0.04 < report.features[0].distance < 0.09
    assert not report.drifted


@pytest.mark.parametrize(
    "change",
    [
        lambda x: 1.6 * x,
        lambda x: np.where(np.arange(len(x)) % 10, x, np.nan),
        lambda x: np.where(np.arange(len(x)) % 20, x, -999.0),
        lambda x: np.zeros(len(x)),
    ],
    ids=["wider", "gaps", "a sentinel", "stuck"],
)
def test_other_changes_of_a_number_are_found(random, change):
    bins = number_bins("x", random.normal(size=1000))
    assert verdict(bins, change(random.normal(size=500))).drifted


def test_counts_are_those_of_a_histogram_and_add_up(random):
    bins = number_bins("x", random.normal(size=1000))
    assert bins.training == [0, *[100] * 10, 0, 0]
    values = np.append(2 * random.normal(size=300), [np.nan, np.inf, -np.inf])
    expected = np.histogram(values[:300], [-np.inf, *bins.edges, np.inf])[0]
    assert bins.count(values).tolist() == [*expected, 3]
    assert (bins.count(values[:77]) + bins.count(values[77:]) == bins.count(values)).all()
    assert (np.bincount(bins.places(values)) == bins.count(values)).all()


def test_a_value_keeps_its_bin_in_single_precision(random):
    values = random.choice([0.1, 0.2, 0.3, 0.7], 400)
    bins = number_bins("x", values)
    assert bins.labels[1:-2] == ["0.1", "0.2", "0.3", "0.7"]
    assert bins.count(values.astype(np.float32).astype(float)).tolist() == bins.training


def test_an_unseen_level_counts_unless_training_led_one_to_expect_it(random):
    few = level_bins("c", random.integers(3, size=300).astype(float), list("abc"))
    codes = np.append(random.integers(3, size=450), [NEW_LEVEL] * 50).astype(float)
    last = verdict(few, codes).bins[-1]
    assert (last.label, last.training, last.new) == ("an unseen level", 0, 0.1)

    # Half of the training rows have a level of their own, so half of the new ones will.
    training = np.append(np.zeros(300), 1 + np.arange(300))
    many = level_bins("c", training, [f"level {code}" for code in range(301)])
    assert not verdict(many, np.repeat([0.0, NEW_LEVEL], 5000)).drifted
    assert verdict(many, np.repeat([0.0, NEW_LEVEL], [1000, 9000])).drifted


def test_one_of_many_pooled_levels_taking_over_is_found(random):
    bins = level_bins(
        "c", random.integers(200, size=6000).astype(float), list(map(str, range(200)))
    )
    assert len(bins.labels) <= 22
    assert verdict(bins, np.append(random.integers(200, size=350), [7.0] * 150)).drifted


def test_time_may_move_forward_but_not_back_or_vanish():
    bins = time_bins("day", np.arange(365.0))
    assert verdict(bins, 400 + np.arange(100.0)).distance == 0
    assert verdict(bins, np.full(100, -19_000.0)).drifted
    assert verdict(bins, np.full(100, np.nan)).drifted


def test_dependence_is_the_design_effect(random):
    in_order = Neighbours((np.arange(20_000),))
    noise = random.normal(size=20_000)
    assert in_order.dependence(noise) == pytest.approx(1, abs=0.05)
    assert in_order.dependence(np.repeat(noise[:1000], 20)) == pytest.approx(20, rel=0.2)
    wandering = signal.lfilter([1], [1, -0.8], noise)
    assert in_order.dependence(wandering) == pytest.approx((1 + 0.8) / (1 - 0.8), rel=0.2)


@pytest.mark.parametrize("draw", [lambda r, n: r.normal(size=n), lambda r, n: r.standard_t(3, n)])
@pytest.mark.parametrize(("validated", "rows"), [(60, 20_000), (1000, 15), (300, 300)])
def test_an_unchanged_error_is_seldom_called_worse(random, draw, validated, rows):
    alarms = [is_worse(draw(random, validated), draw(random, rows)) for _ in range(150)]
    assert np.mean(alarms) <= 0.05


def test_an_error_is_worse_only_if_clearly_so(random):
    def errors(rows, size=1.0):
        return size * random.normal(size=rows)

    assert np.mean([is_worse(errors(330), errors(500, 1.3)) for _ in range(100)]) >= 0.9
    assert not is_worse(errors(20_000), errors(100_000, 1.05))
    assert not is_worse(errors(330), errors(500, 0.5))


def is_worse(held_out, new):
    expected = ExpectedError(
        measure="rmse",
        basis="validation",
        rows=len(held_out),
        mean_loss=np.mean(held_out**2),
        spread=spread_of(held_out**2),
    )
    return expected.compared(rows=len(new), losses=(new**2).sum(), squares=(new**4).sum()).worse

"""A scoring's evaluation of a probability."""

import numpy as np
import pytest
from sklearn.metrics import log_loss, roc_auc_score

from app.scorings.ranking import MOST_SCORES, Ranking
from ibr_client import Client
from tests.support.policies import FEATURES, policies, scored, scoring


def assert_agrees_with_sklearn(evaluation, is_yes, probabilities):
    assert evaluation["rows"] == len(is_yes)
    assert evaluation["log_loss"] == pytest.approx(log_loss(is_yes, probabilities))
    assert evaluation["deviance"] == pytest.approx(2 * evaluation["log_loss"])
    assert evaluation["auc"] == pytest.approx(roc_auc_score(is_yes, probabilities))


def test_levels_are_read_in_any_case_and_gaps_left_out(api, lapse_model):
    frame = policies(seed=1)
    frame["lapsed"] = frame.lapsed.str.upper().mask(frame.index < 10)
    job, result = scored(api, lapse_model, frame)
    found, is_yes = job["result"]["evaluation"], result.lapsed[10:] == "YES"
    assert_agrees_with_sklearn(found, is_yes, result.prediction[10:])
    assert found["total_ratio"] == pytest.approx(result.prediction[10:].sum() / is_yes.sum())


def test_a_third_level_is_refused(api, lapse_model):
    frame = policies(20)
    frame.loc[7, "lapsed"] = "Maybe"
    error = scoring(api, lapse_model, frame)["error"]
    assert error["code"] == "unknown_target_level"
    assert "'Maybe' in row 7" in error["detail"]


@pytest.mark.slow
def test_two_numbers_with_positive(api, policy_table):
    model = api.fit(policy_table, "code", features=FEATURES, positive=1)
    job, result = scored(api, model, policies(seed=1))
    assert_agrees_with_sklearn(job["result"]["evaluation"], result.code == 1, result.prediction)
    error = scoring(api, model, policies(20).assign(code=0))["error"]
    assert error["code"] == "unknown_target_level"


@pytest.mark.slow
def test_two_numbers_without_positive_keep_their_units(api, policy_table):
    model = api.fit(policy_table, "code", features=FEATURES, family="binomial")
    job, result = scored(api, model, policies(seed=1))
    assert_agrees_with_sklearn(job["result"]["evaluation"], result.code == 2, result.prediction - 1)
    found = scoring(api, model, policies(20).assign(code=3))["result"]["evaluation"]
    assert (found["deviance"], found["log_loss"], found["auc"]) == (None, None, None)


def test_the_auc_of_large_parts_is_close_at_a_bounded_size():
    random = np.random.default_rng(0)
    scores = random.beta(1, 30, 100_000)
    is_yes = 1.0 * (random.random(len(scores)) < scores)
    halves = [Ranking.of(is_yes[half::2], scores[half::2]) for half in (0, 1)]
    ranking = sum(halves, Ranking())
    assert len(ranking.scores) == 2 * MOST_SCORES
    assert ranking.auc() == pytest.approx(roc_auc_score(is_yes, scores), abs=1 / MOST_SCORES)


@pytest.mark.slow
def test_a_frame_of_booleans(server):
    frame = policies()[FEATURES].assign(lapsed=policies().lapsed == "Yes")
    with Client(server.url) as client:
        model = client.fit(frame, "lapsed", positive=False, progress=False)
        assert model.positive == "false"
        found = model.evaluate(frame)
        assert_agrees_with_sklearn(found, ~frame.lapsed, model.predict(frame).prediction)
        assert model.evaluate(frame.astype({"lapsed": int})) == found

"""The shared calibration, on a made-up method whose recall is known at every effort and reach."""

import numpy as np
import pytest

from hashstore.engine.search.request import Answers
from hashstore.engine.tuning.calibration import Measurements, Schedule, climb, far_recalls
from hashstore.engine.tuning.fitting import assured_recall, fewest_queries

EFFORTS = 1.3 ** np.arange(25)


def measure(reach, left_out, rng, resumes):
    """Each of ten neighbours is found once the effort passes a random multiple of reach²."""
    needed = rng.exponential(size=(len(reach), 10)) * reach[:, None] ** 2
    recall = (needed <= EFFORTS[:, None, None]).mean(axis=2)
    return Measurements(
        left_out, reach, reach * (1.1 - 0.1 * recall), recall, EFFORTS, 1e4, resumes
    )


@pytest.mark.parametrize("resumes", [False, True])
@pytest.mark.parametrize("recall", [0.7, 0.9])
def test_recall_holds_at_every_reach_and_near_queries_stay_cheap(resumes, recall):
    rng = np.random.default_rng(0)
    reach = np.concatenate([rng.uniform(1, 2, 900), rng.uniform(8, 10, 300)])
    measured = measure(reach, np.repeat([0, 32], [900, 300]), rng, resumes)
    limits = Schedule.fit(measured, 0.9).limits_at(recall)

    for low, high, most_cost in (
        (1, 1.2, 20),
        (1.8, 2, 30),
        (4, 5, 900),
        (8, 10, 900),
        (20, 30, 2e4),
    ):
        fresh = measure(rng.uniform(low, high, 2000), np.zeros(2000, int), rng, resumes)
        each, cost = fresh.replay(limits)
        assert each.mean() >= recall - 3 * each.std() / len(each) ** 0.5
        assert cost.mean() < most_cost


def test_climbing_keeps_each_querys_last_answer_and_all_its_work():
    reach = np.array([5.0, 1.0, 99.0, 2.0])

    def attempt(asked, rung):
        work = np.tile([rung, 1, 0, 0], (len(asked), 1))
        return Answers(10 * asked + rung, reach[asked], np.ones_like(asked), work), reach[asked]

    answers = climb(np.array([-np.inf, 2.0, 3.0, 6.0]), 4, attempt)

    assert answers.rows.tolist() == [3, 11, 24, 31]
    assert answers.work[:, :2].tolist() == [[3, 2], [1, 1], [4, 2], [1, 1]]


def test_a_querys_own_cluster_does_not_count_towards_its_recall():
    def answer(*distances):
        count = len(distances)
        return Answers(np.arange(count), np.array(distances), np.array([count]), np.zeros((1, 4)))

    assert far_recalls(answer(0.1, 0.1, 5.0, 6.0), answer(0.1, 0.1, 5.0, 7.0)).tolist() == [0.5]


@pytest.mark.parametrize("recall", [0.3, 0.5, 0.9, 0.95, 0.999])
def test_fewest_queries_is_the_least_that_can_assure_a_recall(recall):
    count = fewest_queries(recall)
    assert assured_recall(np.ones(count - 1)) < recall <= assured_recall(np.ones(count))

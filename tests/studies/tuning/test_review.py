"""The warnings about a tuning, from a start and a result that are put together by hand."""

import dataclasses

import pytest
from support import measured

import jaxra
from jaxra.errors import Concern, Note
from jaxra.results.estimates import normal
from jaxra.run.point import Run
from jaxra.run.relevance import Relevance
from jaxra.studies.tuning import problem, review
from jaxra.studies.tuning.objectives import Assessment, goal_of


def warnings_of(objective, *, failures, notes=((), ())):
    """The failures and the runs' own notes are those of the start and then of the result."""
    result = measured(jaxra.ACBPC(), max_attempts=1)
    goal = goal_of(objective, None, None, scenario=result.scenario, num_loads=1)
    evaluator = problem.pose(result.protocol, result.scenario, params=None, goal=goal).evaluator
    results = [dataclasses.replace(result, failure_probability=normal(each, 1e-6)) for each in failures]
    runs = [[Run(each, list(own), Relevance({}, []))] for each, own in zip(results, notes, strict=True)]
    assessments = [Assessment.of([each], goal.weights) for each in results]
    return review.warnings(evaluator, evaluator.space.start, runs, assessments, idle=[], seed=0)


@pytest.mark.parametrize(
    ("objective", "rise", "warns"),
    [("energy", 0.01, True), ("energy", 5e-5, False), ("failure", 0.01, False)],
)
def test_a_rise_in_failure_warns_if_it_is_notable_and_the_objective_is_blind_to_it(objective, rise, warns):
    found = warnings_of(objective, failures=(0.3, 0.3 + rise))
    assert any("leaves out the UEs that fail" in each for each in found) == warns


def test_a_warning_about_the_start_says_so():
    notes = [[Note(text, Concern.UNSETTLED)] for text in ("it drifts", "it has two regimes")]
    found = warnings_of("failure", failures=(0.4, 0.3), notes=notes)
    unsettled = [each for each in found if each.concern is Concern.UNSETTLED]
    assert unsettled == ["before tuning, it drifts", "it has two regimes"]

"""Objectives that are better when high, and floors, against slotted ALOHA's n p (1 − p)^(n − 1)."""

import numpy as np
import pytest
from support import assert_agrees

import jaxra
from jaxra import Baseline, InputError, Scenario
from jaxra.results.scores import scored
from jaxra.studies.tuning.objectives import goal_of, in_words

SATURATED = Scenario(
    persistent=True,
    num_ues=10,
    num_pilots=1,
    activation_probability=1,
    barring_factor=0.5,
    max_attempts=1,
)
SCORES = {"won": lambda ue, ending: ending.admitted}


def throughput(chance):
    return 10 * chance * (1 - chance) ** 9


@pytest.mark.quick
@pytest.mark.parametrize(
    ("objective", "weights", "words"),
    [
        ("admissions_per_block", {"admissions_per_block": -1}, "admissions_per_block"),
        ("-jain_index:2", {"jain_index": -2}, "2 × jain_index"),
        ("won", {"won": 1}, "won"),
        ("-won_per_block", {"won_per_block": -1}, "won_per_block"),
        ({"won": -2, "energy": 0.1}, {"won": -2, "energy": 0.1}, "− 2 × won + 0.1 × energy"),
        ("energy,-won:-2", {"energy": 1, "won": -2}, "energy − 2 × won"),
    ],
)
def test_each_way_to_write_an_objective(objective, weights, words):
    scenario = scored(Scenario(), SCORES)
    goal = goal_of(
        objective, None, {"-won": 0.5, "jain_index": 0.9, "energy": 4}, scenario=scenario, num_loads=1
    )
    assert (goal.weights, in_words(goal.weights, str)) == (weights, words)
    assert goal.excess(
        {"won": np.array([0.4]), "jain_index": np.ones(1), "energy": np.ones(1)}
    ) == pytest.approx(0.2)
    again = goal_of(goal.weights, None, goal.caps_as_given(), scenario=scenario, num_loads=1)
    assert (again.weights, again.floors) == (weights, ("won", "jain_index"))


@pytest.mark.quick
def test_an_unknown_score_lists_the_known():
    with pytest.raises(InputError, match=r"objective must name .*won, won_per_block or a metric"):
        jaxra.tune(jaxra.SUCRe(), objective="-rate", scores=SCORES)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:before tuning")  # at the start, hardly a packet gets through
def test_the_best_barring_factor_is_one_over_the_devices():
    tuned = jaxra.tune(Baseline(), SATURATED, params=["barring_factor"], objective="admissions_per_block")
    found = tuned.params["barring_factor"]
    assert found == pytest.approx(0.1, abs=0.015)
    assert_agrees(tuned.after.objective, throughput(found))
    assert tuned.improved
    assert tuned.learning_curve[-1] == pytest.approx(throughput(found), abs=0.02)  # from a short run


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxra.JaxraWarning")
def test_a_floor_on_a_score_binds_and_an_edited_score_is_tuned_anew(tmp_path):
    def tune(scores):
        return jaxra.tune(
            Baseline(),
            SATURATED,
            params=["barring_factor"],
            objective="-won",
            caps={"-won_per_block": 0.35},
            scores=scores,
            num_steps=4,
            out=tmp_path,
        )

    tuned = tune(SCORES)
    found = tuned.params["barring_factor"]
    assert found < 0.1
    assert 0.35 <= throughput(found) < 0.365
    assert_agrees(tuned.after.objective, (1 - found) ** 9)
    loaded = jaxra.load_tuning(tmp_path)
    assert (loaded.floors, str(loaded)) == (("won_per_block",), str(tuned))
    assert tune(dict(SCORES)).params == tuned.params
    assert not (tmp_path / "earlier-1").exists()
    assert tune({"won": lambda ue, ending: 2 * ending.admitted}).after.objective.value > 1


@pytest.mark.slow
def test_a_comparison_names_the_protocol_with_the_most_of_a_score(tmp_path):
    found = jaxra.compare(
        [Baseline(), jaxra.SUCRe()],
        Scenario(num_ues=10_000, max_attempts=1),
        objective=["-won_per_block", "won"],
        caps={"-won": 0.1},
        pin=["max_attempts", "bias"],
        scores=SCORES,
        num_trials=16,
        out=tmp_path,
    )
    most, least = found.rankings
    assert (most.winners, least.winners) == (["sucre"], ["baseline"])
    assert "more than baseline" in most.verdict()
    assert_agrees(most.objective(most.rows[1]), 10 * np.exp(-1))
    assert "won ≥ 0.1" in str(found)
    assert found.table(["won_per_block", "won"]).latex().count(r"\textbf") == 3
    study = jaxra.load(tmp_path)
    assert study.attrs["tuned_for"] == "won_per_block won"
    assert study.won.equals(jaxra.load(found).won)
    assert jaxra.difference(found.sel(protocol="sucre"), found.sel(protocol="baseline"), "won").won.min() > 0
    assert len(jaxra.plot(tmp_path, "won_by_ring").axes) == 2

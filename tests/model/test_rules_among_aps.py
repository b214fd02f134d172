"""Rules that read a UE's gain to each AP, and choose its natural set."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxra
from jaxra import CFSUCRe, Population, Scenario

NO_PATH = -np.inf
GAINS_DB = np.array([[20.0, -20.0, NO_PATH], [NO_PATH, 10.0, 0.0], [-10.0, NO_PATH, NO_PATH]])
GAINS = 10 ** (GAINS_DB / 10)
NETWORK = Scenario(
    population=Population(ap_gain_db=GAINS_DB), num_ues=2000, num_pilots=2, num_antennas=8, ap_power_mw=50
)


class Watching(CFSUCRe):
    """It notes what its rules were given."""

    def initial_memory(self, ue):
        return {"at_first": ue.ap_gains, "later": 0 * ue.ap_gains, "gain": 0 * ue.gain}

    def after_attempt(self, ue, attempt):
        return ue.memory | {"later": ue.ap_gains, "gain": ue.gain}

    def power(self, ue):
        return 1 / (ue.ap_gains > 0).sum(axis=1)


class Visible(Watching):
    def natural_set(self, ue):
        return ue.ap_gains > 0


class Nowhere(Watching):
    def natural_set(self, ue):
        return ue.ap_gains < 0


class AsUsual(CFSUCRe):
    def natural_set(self, ue):
        return 0.5 * ue.ap_gains > 1


@pytest.mark.parametrize(
    ("protocol", "sums"),
    [(Visible(), GAINS.sum(axis=1)), (Watching(), [100, 10, 0.1]), (Nowhere(), GAINS.max(axis=1))],
    ids=["every path", "above the noise", "the strongest"],
)
@pytest.mark.slow_but_first
def test_rules_get_each_gain_and_the_sum_over_their_own_set(protocol, sums):
    table = jaxra.events(protocol, NETWORK, num_blocks=60).query("attempt > 1")
    at_first, later = (table.filter(like=name).to_numpy() for name in ("at_first", "later"))
    place = np.abs(later[:, None] - GAINS).sum(axis=2).argmin(axis=1)
    assert len(set(place)) > 1
    assert at_first == pytest.approx(GAINS[place], rel=1e-5, abs=0)
    assert later == pytest.approx(GAINS[place], rel=1e-5, abs=0)
    assert table.filter(like="memory").filter(like="gain").iloc[:, 0].to_numpy() == pytest.approx(
        np.take(sums, place), rel=1e-5
    )
    assert table.power.to_numpy() == pytest.approx(1 / (GAINS[place] > 0).sum(axis=1))


@pytest.mark.slow
def test_choosing_the_usual_set_changes_nothing():
    settings = {"cf_estimator": 2, "nearby_rule": "flexible", "serving_aps": 2}
    both = jaxra.mix(AsUsual(**settings), AsUsual(**settings))
    usual, *chosen = (
        jaxra.collisions(each, NETWORK.reset("num_ues"), contenders=[2, 3], num_trials=4000).resolved.value
        for each in (CFSUCRe(**settings), AsUsual(**settings), both)
    )
    assert np.array(chosen) == pytest.approx(np.array([usual, usual]), abs=1e-3)


class OnlyWithTwoPaths(CFSUCRe):
    def repeat(self, ue, heard):
        return True

    def separate(self, contest, coverage):
        assert contest.ap_gains.shape == coverage.shape
        fits = jnp.isclose(contest.ap_gains.sum(axis=1), GAINS[1].sum()) & (contest.sinr() > 0)
        return jaxra.Verdict(contest.repeats, contest.repeats & fits)


def test_separate_gets_the_gains_to_the_serving_aps():
    many_antennas = NETWORK.replace(num_antennas=200)
    table = jaxra.events(OnlyWithTwoPaths(serving_aps=3), many_antennas, num_blocks=30)
    assert ((table.outcome == "admitted") == np.isclose(table.gain_db, 10)).all()
    assert set(table.outcome) >= {"admitted", "retry"}


def test_a_lone_bs_is_one_ap():
    table = jaxra.events(OneBS(), Scenario(num_ues=3000), num_blocks=5)
    assert table.power.to_numpy() == pytest.approx(np.minimum(10 ** (-table.gain_db / 10), 1), rel=1e-4)


class OneBS(jaxra.SUCRe):
    def power(self, ue):
        return 1 / ue.ap_gains.max(axis=-1)


def test_a_natural_set_of_another_shape_or_on_one_side_of_a_mix_is_refused():
    class Flat(CFSUCRe):
        def natural_set(self, ue):
            return ue.gain > 0

    with pytest.raises(jaxra.InputError, match=r"natural_set rule must return an array like ue\.ap_gains"):
        jaxra.simulate(Flat(), NETWORK)
    with pytest.raises(jaxra.InputError, match="one side has its own natural_set"):
        jaxra.mix(AsUsual(), CFSUCRe())

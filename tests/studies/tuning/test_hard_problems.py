"""Tunings with several valleys, against the least value that any search or grid has found."""

import numpy as np
import pytest

import jaxra
from jaxra import ACBPC, Lottery, Scenario, SUCRe
from jaxra.studies.tuning.space import real_parameters

ONE = Scenario(min_sinr_db=0)
SEVEN = ONE.replace(neighbours="cells")
PACKETS = Scenario(neighbours="cells", receiver="zf", decoding_rounds=8, packet_bits=100, data_symbols=100)
ALLOWED_MISS = 0.01

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxra.JaxraWarning")]


class Ramp(jaxra.Protocol):
    """A UE aims at a level that rises with each attempt, and that has a random part."""

    base_db: float = jaxra.parameter(-5.0, low=-30, high=30, scale=10)
    ramp_db: float = jaxra.parameter(2.0, low=-10, high=20, scale=3)
    dither_db: float = jaxra.parameter(10.0, low=0, high=50, scale=10)
    share: float = jaxra.parameter(0.5, low=0.02, high=1.2, scale=0.2)

    def power(self, ue):
        level_db = self.base_db + self.ramp_db * (ue.attempt - 1) + self.dither_db * ue.luck
        return 10 ** (level_db / 10) / ue.gain

    def repeat(self, ue, heard):
        return heard.above(heard.own, self.share * (heard.total - heard.interference))


def further(*row):
    return pytest.param(*row, marks=pytest.mark.further_row)


@pytest.mark.parametrize(
    ("protocol", "objective", "scenario", "best_known"),
    [
        further(ACBPC(), "worst_decile", PACKETS, 0.446),
        further(ACBPC(), "failure", SEVEN.replace(num_ues=6000), 0.150),
        further(ACBPC(), "worst_decile", SEVEN, 0.663),
        (SUCRe(), "worst_decile", SEVEN, 0.860),
        further(SUCRe(), "failure", SEVEN.replace(pilot_reuse="shared"), 0.663),
        further(SUCRe(), "worst_decile", ONE.replace(num_ues=8000), 0.655),
        (Ramp(), "worst_decile", ONE, 0.630),
        further(Lottery(), "failure", ONE, 0.476),
        further(Lottery(), "worst_decile", ONE, 0.613),
        (SUCRe(bias=-300), "failure", Scenario(num_ues=8000), 0.088),
    ],
)
def test_the_default_search_comes_near_the_best_known_value(protocol, objective, scenario, best_known):
    tuned = jaxra.tune(
        protocol, scenario, params=[*real_parameters(protocol), "max_attempts"], objective=objective
    )
    assert tuned.improved
    assert tuned.after.objective.value < best_known + ALLOWED_MISS


def test_devices_are_tuned_to_the_closed_form():
    # Ten saturated devices on one pilot deliver 10 p (1 − p)⁹ packets in a block, which is most at p = 0.1.
    devices = Scenario(
        persistent=True,
        num_ues=10,
        num_pilots=1,
        activation_probability=1,
        max_attempts=1,
        barring_factor=0.6,
    )
    tuned = jaxra.tune(jaxra.Baseline(), devices, params=["barring_factor"], objective="age", num_trials=16)
    factor = tuned.params["barring_factor"]
    assert 10 * factor * (1 - factor) ** 9 == pytest.approx(np.power(0.9, 9), rel=0.02)

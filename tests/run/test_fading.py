"""Rician fading, and fading that lasts from one attempt to the next."""

import jax
import numpy as np
import pytest
from scipy import stats
from support import assert_agrees, mean_of

import jaxra
from jaxra import Baseline, Population, Scenario, SUCRe

# One UE at 0 dB on one antenna, which is decoded if |h|² > 1 / 2.
LONE = Scenario(
    population=Population([0]),
    interference=False,
    num_antennas=1,
    num_pilots=2,
    receiver="mr",
    min_sinr_db=-10 * np.log10(2),
    arrivals_per_block=[1],
)


def test_one_antennas_outage_follows_the_noncentral_chi_squared_law():
    for k_db in (-100, 3, 12):
        scenario = LONE.replace(channel="rician", rician_k_db=k_db)
        cell, k = jaxra.build_cell(Baseline(), scenario), 10 ** (k_db / 10)
        ues = jaxra.draw_ues(jax.random.key(0), cell, (4000, 1))
        outcome = jax.jit(jaxra.ra_block)(jax.random.key(1), Baseline(), cell, ues)
        assert_agrees(mean_of(~outcome.admitted[:, 0]), stats.ncx2.cdf(k + 1, 2, 2 * k))


@pytest.mark.parametrize(("k_db", "channel"), [(100, "los"), (-100, "rayleigh")])
@pytest.mark.slow
def test_the_ends_of_rician_fading_are_the_other_two_channels(k_db, channel):
    def estimates(**changes):
        scenario = Scenario(population=Population([0, 5, 10]), interference=False, num_antennas=8, **changes)
        cell = jaxra.build_cell(SUCRe(), scenario, "antenna")
        ues = jaxra.draw_ues(jax.random.key(0), cell, (20, 20))
        return jax.jit(jaxra.ra_block)(jax.random.key(1), SUCRe(), cell, ues).energy

    assert np.allclose(estimates(channel="rician", rician_k_db=k_db), estimates(channel=channel), rtol=1e-3)


@pytest.mark.slow
def test_a_ue_fails_once_for_each_channel_that_it_meets():
    for coherence_blocks, channels in ((1000, 1), (5, 2), (4, 3)):
        scenario = LONE.replace(
            coherence_blocks=coherence_blocks, retry_probability=1, arrivals_per_block=[0, 0, 1]
        )
        result = jaxra.simulate(Baseline(), scenario, num_trials=2048)
        assert_agrees(result.failure_probability, (1 - np.exp(-0.5)) ** channels)


class Echo(jaxra.Protocol):
    """With a loud BS and next to no noise, α̂ depends on the channel of step 1 alone."""

    def repeat(self, ue, heard):
        return heard.total > 0


@pytest.mark.slow
@pytest.mark.parametrize("blocks", [1, 2])
def test_steps_1_and_3_meet_the_same_channel(blocks):
    loud = LONE.replace(population=Population([50]), min_sinr_db=100, retry_probability=1)
    table = jaxra.events(Echo(), loud.replace(coherence_blocks=blocks), num_trials=16)
    pairs = table.sinr_db.to_numpy().reshape(-1, 2)
    assert np.allclose(pairs[:, 0], pairs[:, 1], atol=1e-3) == (blocks == 2) and pairs.std() > 3
    fading = 10 ** (table.sinr_db / 10 - 5)
    assert np.allclose(table.total_estimate, 2e5 * np.maximum(np.pi / 4 / fading, 1), rtol=0.1)


def test_lasting_fading_needs_antennas():
    with pytest.raises(jaxra.InputError, match="coherence_blocks needs antenna"):
        jaxra.simulate(SUCRe(), Scenario(coherence_blocks=5), engine="reduced")

import jax
import numpy as np
import plain
import pytest
from scipy import special, stats
from support import assert_agrees, mean_of

import jaxra
from jaxra.engine.senders import first_attempt_power
from jaxra.model.channel.radio import gamma_ratio

COUNT = 100_000
draw_ues = jax.jit(jaxra.draw_ues, static_argnums=2)


def sample(**scenario):
    cell = jaxra.build_cell(jaxra.SUCRe(), jaxra.Scenario(**scenario))
    return jax.device_get(draw_ues(jax.random.key(1), cell, COUNT))


def test_ues_are_uniform_over_the_hexagon():
    ues, radii = sample(), np.array([90, 160])
    shares = np.pi * (radii**2 - 25**2) / (1.5 * np.sqrt(3) * 250**2 - np.pi * 25**2)
    assert_agrees(mean_of(ues.distance_m[:, None] < radii), shares)
    assert 25 <= ues.distance_m.min() < ues.distance_m.max() <= 250.001
    assert_agrees(mean_of(np.stack([ues.direction.real, ues.direction.imag], axis=1)), 0)


def test_gains_match_plain_numpy_with_association():
    ues, (gain, neighbour_gain, distance) = sample(), plain.ues(np.random.default_rng(0), COUNT)
    for ours, theirs in (
        (ues.gain, gain),
        (ues.neighbour_gain, neighbour_gain),
        (ues.neighbour_gain / ues.gain, neighbour_gain / gain),
        (ues.gain * ues.distance_m**3.8, gain * distance**3.8),
    ):
        assert stats.ks_2samp(ours, theirs).pvalue > 1e-4


def test_association_holds_with_interference_off():
    quiet = sample(interference=False)
    assert np.array_equal(quiet.gain, sample().gain)
    assert not quiet.neighbour_gain.any()


def test_zero_shadowing_leaves_the_path_loss():
    ues = sample(shadowing_db=0, edge_snr_db=3)
    np.testing.assert_allclose(ues.gain, 10**0.3 * (ues.distance_m / 250) ** -3.8, rtol=1e-4)


def test_the_gain_error_is_relative_and_positive():
    ues = sample(gain_error_std=0.2)
    assert stats.kstest(ues.gain_estimate / ues.gain, stats.norm(1, 0.2).cdf).pvalue > 1e-4
    assert sample(gain_error_std=3).gain_estimate.min() > 0


@pytest.mark.parametrize("num_pilots", [1, 10])
def test_uplink_interference_matches_plain_numpy(num_pilots):
    cell = jaxra.build_cell(jaxra.SUCRe(), jaxra.Scenario(num_pilots=num_pilots))
    omega = plain.uplink_interference(np.random.default_rng(0), 20_000, num_pilots)
    assert_agrees(mean_of(omega), cell.mean_uplink)
    assert stats.ks_2samp(cell.uplink_at((np.arange(20_000) + 0.5) / 20_000), omega).pvalue > 1e-4


def test_neighbours_send_at_the_mean_power_of_the_protocol():
    gain, cell = plain.ues(np.random.default_rng(0), COUNT)[0], jaxra.build_cell(jaxra.ACBPC())
    power = mean_of(np.minimum(1 / gain, 1))
    assert_agrees(power, first_attempt_power(jaxra.ACBPC(), cell, None), power.stderr)


@pytest.mark.parametrize("num_antennas", [1, 100, 4096, 65_536])
def test_the_gamma_ratio_keeps_its_digits(num_antennas):
    expected = np.exp(2 * (special.gammaln(num_antennas + 0.5) - special.gammaln(num_antennas)))
    assert gamma_ratio(num_antennas) == pytest.approx(expected, rel=1e-8)

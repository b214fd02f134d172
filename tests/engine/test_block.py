"""One RA block, against plain NumPy and closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import plain
import pytest
from scipy import integrate, optimize, stats
from support import DATA, assert_agrees, mean_of, rows_of, spread_of, ues_with

import jaxra
from jaxra.backend.planar import Complex
from jaxra.model.channel.station import estimate_total

TRIALS = 20_000
GAINS, ANGLES = np.array([3.0, 2.0, 0.7]), np.array([0.3, 0.5, -2.0])
ra_block = jax.jit(jaxra.ra_block)


def one_pilot(protocol, gains, *, engine=None, neighbour_gain=0.0, angle=0.0, **scenario):
    cell = jaxra.build_cell(protocol, jaxra.Scenario(**scenario), engine)
    ues = ues_with(gains, TRIALS, neighbour_gain=neighbour_gain, angle=angle)
    return jax.device_get(ra_block(jax.random.key(3), protocol, cell, ues, pilots=0))


def joint_features(totals, energy):
    """Bounded functions of all UEs' estimates and the energy, with all their pairwise products."""
    x = np.column_stack([np.sqrt(10 * GAINS / totals), energy / (energy + 60)])
    rows, columns = np.triu_indices(x.shape[1])
    centred = x - x.mean(axis=0)
    return mean_of(np.column_stack([x, centred[:, rows] * centred[:, columns]]))


@functools.cache
def our_features(engine, num_antennas, channel="rayleigh"):
    outcome = one_pilot(
        jaxra.SUCRe(), GAINS, engine=engine, neighbour_gain=0.1, angle=ANGLES,
        num_antennas=num_antennas, channel=channel, uplink_interference_db=3,
    )  # fmt: skip
    return joint_features(outcome.total_estimate, outcome.energy[:, 0])


def plain_features(num_antennas, channel="rayleigh"):
    rng = np.random.default_rng(0)
    h = plain.channels(rng, channel, TRIALS, ANGLES, num_antennas)
    return joint_features(*plain.estimates(rng, h, GAINS, 1.0, 10**0.3, 0.1))


@pytest.mark.parametrize("num_antennas", [1, 8, 100])
@pytest.mark.slow_but_first
def test_the_engines_and_plain_numpy_agree_jointly_across_ues(num_antennas):
    reduced, antenna = (our_features(engine, num_antennas) for engine in ("reduced", "antenna"))
    assert_agrees(reduced, antenna)
    for ours in (reduced, antenna):
        assert_agrees(ours, plain_features(num_antennas))


@pytest.mark.parametrize("channel", ["correlated", "los"])
def test_other_channels_agree_with_plain_numpy(channel):
    assert_agrees(our_features("antenna", 8, channel), plain_features(8, channel))


@pytest.mark.parametrize("name", ["sucre", "acbpc"])
@pytest.mark.slow_but_first
def test_fresh_collisions_agree_with_plain_numpy(name):
    rng, size = np.random.default_rng(1), 5
    gain, neighbour_gain, _ = (column.reshape(TRIALS, size) for column in plain.ues(rng, TRIALS * size))
    power = np.minimum(1 / gain, 1) if name == "acbpc" else np.ones_like(gain)
    omega = power.mean() * plain.uplink_interference(rng, TRIALS)
    h = plain.channels(rng, "rayleigh", TRIALS, np.zeros(size), 100)
    total = plain.estimates(rng, h, gain, power, omega, neighbour_gain)[0] - omega.mean()
    repeats = rng.random(gain.shape) * total / 10 < 1 if name == "acbpc" else 10.1 * gain > total / 2
    ours = jaxra.collisions(jaxra.ACBPC() if name == "acbpc" else jaxra.SUCRe(), contenders=[size])
    assert_agrees(ours.resolved[0], mean_of(repeats.sum(axis=1) == 1))
    assert_agrees(ours.nobody_repeated[0], mean_of(repeats.sum(axis=1) == 0))


class PerfectCount(jaxra.Protocol):
    count: float = 1.0

    def repeat(self, ue, heard):
        return 1 / self.count


@pytest.mark.parametrize("n", [1, 2, 5, 20])
def test_a_perfect_count_reaches_the_bound(n):
    assert jaxra.theory.resolution_bound(n) == pytest.approx((1 - 1 / n) ** (n - 1))
    resolved = jaxra.collisions(PerfectCount(count=n), contenders=[n]).resolved
    assert_agrees(resolved, jaxra.theory.resolution_bound(n))


@pytest.mark.parametrize(("num_antennas", "bias"), [(1, -1), (8, 5), (100, -20), (4096, -1)])
def test_the_chance_of_repeating_is_the_closed_form(num_antennas, bias):
    gains = np.array([1.0, 0.9, 0.1])
    outcome = one_pilot(
        jaxra.SUCRe(bias=bias), gains, neighbour_gain=0.1, num_antennas=num_antennas, uplink_interference_db=3
    )
    exact = jaxra.theory.sucre_repeat_probability(
        10 * gains, 10 * gains.sum() + 10**0.3, num_antennas=num_antennas, bias=bias,
        mean_interference=10**0.3, downlink_interference=1.0,
    )  # fmt: skip
    assert_agrees(mean_of(outcome.repeated), exact, 1 / TRIALS)


# Each channel, the back-off, and both numbers of antennas.
@pytest.mark.parametrize(
    "row",
    spread_of(rows_of(DATA / "matlab-collisions.csv"), 0, 1, 3, 4),
    ids=lambda r: "-".join([*r.values()][:3]),
)
@pytest.mark.filterwarnings("ignore:shadowing_db has no effect")
def test_collisions_match_the_sucre_authors_script(row):
    scenario = jaxra.Scenario(
        channel=row["channel"],
        power_backoff_db=row["power_backoff_db"],
        num_antennas=row["num_antennas"],
        shadowing_db=10,
        interference=False,
    )
    if row["channel"] == "los":
        gain_db, at = plain.line_of_sight_ues_as_scripted(np.random.default_rng(0), 200_000)
        scenario = scenario.replace(population=jaxra.Population(gain_db, x_m=at.real, y_m=at.imag))
    sizes = [1, 2, 3, 6, 10]
    ours = jaxra.collisions(jaxra.SUCRe(bias=0), scenario, contenders=sizes, num_trials=8000)
    assert_agrees(ours.resolved, np.array([float(row[f"resolved_{n}"]) for n in sizes]), 0.004)


@pytest.mark.parametrize("num_antennas", [1, 8, 100])
def test_the_ml_estimate_maximises_the_exact_likelihood(num_antennas):
    own, z = 30.0, np.sqrt(num_antennas) * np.array([2.0 + 1j, 3.5 - 4j, 1.5])
    cell = jaxra.build_cell(jaxra.SUCRe(), jaxra.Scenario(estimator="ml", num_antennas=num_antennas))
    ours = jax.jit(estimate_total)(cell, Complex.of(z), jnp.full(3, own), own, 1.0)
    gammas = stats.gamma.ppf(np.linspace(1e-7, 1 - 1e-7, 20_001), num_antennas)

    def log_likelihood(total, z):
        lambda1 = own**2 / (total + 1)
        lambda2 = 1 + own - lambda1
        return np.log(
            integrate.trapezoid(np.exp(-(np.abs(z - np.sqrt(lambda1 * gammas)) ** 2) / lambda2)) / lambda2
        )

    for estimate, value in zip(np.asarray(ours, float), z, strict=True):
        best = optimize.minimize_scalar(
            lambda t, value=value: -log_likelihood(own * np.exp(t), value), bounds=(0, 4), method="bounded"
        )
        assert log_likelihood(estimate, value) > -best.fun - 0.003


def test_the_simple_estimator_has_m_for_the_gamma_ratio():
    cell = jaxra.build_cell(jaxra.SUCRe(), jaxra.Scenario(estimator="simple", num_antennas=4))
    estimates = estimate_total(cell, Complex.of(jnp.array([2 + 1j, 50, 0])), 10.0, 20.0, 1.0)
    assert estimates[:2].tolist() == pytest.approx([4 * 10 * 20 / 4 - 1, 10])
    assert np.isfinite(estimates[2])


def test_a_lone_ue_needs_the_step_3_sinr():
    snr = np.array([0.02, 0.03, 0.04])
    sinr_db = 10 * np.log10(100 * (10 * snr / (10 * snr + 1)) * snr / (snr + 1))
    ues, protocol = ues_with(2 * snr, 4), jaxra.Baseline()
    for threshold, admitted in ((sinr_db[1] - 0.01, [0, 1, 1]), (sinr_db[1] + 0.01, [0, 0, 1])):
        cell = jaxra.build_cell(protocol, jaxra.Scenario(min_sinr_db=threshold, uplink_interference_db=0))
        outcome = ra_block(jax.random.key(0), protocol, cell, ues, pilots=np.arange(3))
        assert outcome.admitted.tolist() == [admitted] * 4


def test_power_control_uses_the_estimate_and_the_cap():
    ues = ues_with(np.array([4.0, 4.0, 0.5]), 1)._replace(gain_estimate=np.array([[4.0, 8.0, 0.5]]))
    outcome = ra_block(jax.random.key(0), jaxra.ACBPC(), jaxra.build_cell(jaxra.ACBPC()), ues)
    assert outcome.power[0].tolist() == pytest.approx([0.25, 0.125, 1])


def test_the_block_is_pure_under_jit_and_vmap():
    protocol = jaxra.ACBPC()
    cell, keys = jaxra.build_cell(protocol), jax.random.split(jax.random.key(0), 3)

    def block(key):
        ue_key, block_key = jax.random.split(key)
        ues = jaxra.draw_ues(ue_key, cell, (8, 30))
        return jaxra.ra_block(block_key, protocol, cell, ues, active=jnp.arange(30) < 25)

    together, alone = jax.jit(jax.vmap(block))(keys), jax.jit(block)(keys[1])
    assert np.array_equal(together.admitted[1], alone.admitted)
    assert not np.array_equal(together.admitted[0], alone.admitted)
    assert alone.power.dtype == jnp.float32
    assert np.all(alone.contenders.sum(axis=1) == 25)
    assert np.array_equal(alone.admitted.sum(axis=1), (alone.repeaters == 1).sum(axis=1))


def test_a_pilot_out_of_range_is_flagged():
    protocol, ues = jaxra.Baseline(), ues_with(GAINS, 4)
    outcome = ra_block(
        jax.random.key(0), protocol, jaxra.build_cell(protocol), ues, pilots=np.array([-1, 9, 10])
    )
    assert outcome.sound[0].tolist() == [False, True, False]


def test_the_scan_vmaps_over_keys_and_flags_overflow():
    protocol = jaxra.Baseline()
    cell = jaxra.build_cell(protocol, jaxra.Scenario(max_attempts=3))
    scan = jax.jit(
        jax.vmap(lambda key, arrivals: jaxra.run_blocks(key, protocol, cell, arrivals, capacity=64))
    )
    arrivals = np.zeros((3, 200, 2), int)
    arrivals[0, :140], arrivals[1, 120:130], arrivals[2, :3] = 2, 1, 40
    run = scan(jax.random.split(jax.random.key(0), 3), arrivals)
    assert run.valid.tolist() == [True, True, False]
    assert np.array_equal((run.admissions + run.failures).sum(axis=1)[:2], arrivals.sum(axis=1)[:2])
    assert not run.backlog[:2, -1].any()

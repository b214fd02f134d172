"""Decoding by SINR, against plain NumPy and a separate scalar program."""

import jax
import jax.numpy as jnp
import numpy as np
import plain
import pytest
from scipy import stats
from support import DATA, assert_agrees, mean_of, measured, rows_of, ues_with

import jaxra
from jaxra import Baseline, InputError, Scenario
from jaxra.backend import forms
from jaxra.protocols import BUILT_IN

ra_block = jax.jit(jaxra.ra_block)
KEY = jax.random.key(0)
CANCELLING = {"receiver": "zf", "decoding_rounds": 8, "residual_db": -20}
ROWS = [
    row
    for row in rows_of(DATA / "receivers.csv")
    if (row["protocol"], row["receiver"], row["decoding_rounds"])
    in {("baseline", "mr", "1"), ("sucre", "zf", "1"), ("baseline", "zf", "8")}
]


@pytest.mark.parametrize("row", ROWS, ids=lambda row: "-".join(list(row.values())[:6]))
@pytest.mark.slow_but_first
def test_agreement_with_a_scalar_program(row):
    settings = {name: row[name] or None for name in ("num_ues", "receiver", "decoding_rounds", "residual_db")}
    result = measured(BUILT_IN[row["protocol"]](), **settings)
    assert_agrees(result.failure_probability, float(row["failure"]), float(row["failure_se"]))


@pytest.mark.parametrize("combiner", ["mr", "zf"])
def test_the_mean_sinr_decodes_whom_its_formula_does(combiner):
    rng = np.random.default_rng(0)
    gains, pilots = 10 ** rng.uniform(-1.5, 2, 14), rng.integers(4, size=(200, 14))
    changes = {
        "num_pilots": 4,
        "num_antennas": 32,
        "min_sinr_db": -2,
        "decoding_rounds": 3,
        "residual_db": -13,
    }
    cell = jaxra.build_cell(Baseline(), Scenario(receiver=combiner, interference=False, **changes))
    admitted = ra_block(KEY, Baseline(), cell, ues_with(gains, 200), pilots=pilots).admitted
    for pilot, ours in zip(pilots, np.asarray(admitted), strict=True):
        decoded = np.zeros(14, bool)
        for _ in range(3):
            decoded |= (
                plain.mean_sinr(np.where(decoded, 10**-1.3, 1) * gains, pilot, 4, 32, combiner) > 10**-0.2
            )
        assert ours.tolist() == decoded.tolist()
    assert 0.2 < admitted.mean() < 0.9


@pytest.mark.parametrize(
    ("channel", "combiner", "antennas", "form"),
    [
        ("rayleigh", "mmse", 3, forms.ACCELERATOR),
        ("correlated", "mr", 12, forms.CPU),
        ("los", "zf", 12, forms.CPU),
    ],
)
@pytest.mark.slow_but_first
def test_the_sinr_of_the_channels_agrees_with_numpy(channel, combiner, antennas, form):
    rng, trials = np.random.default_rng(1), 1500
    gains, angles, pilot = (
        10 ** rng.uniform(-0.7, 1.5, 18),
        rng.uniform(-3, 3, 18),
        np.arange(18) ** 2 % 7 % 4,
    )
    changes = {"num_pilots": 4, "num_antennas": antennas, "decoding_rounds": 2, "residual_db": -10}
    scenario = Scenario(channel=channel, receiver=combiner, interference=False, min_sinr_db=-7, **changes)
    ues = ues_with(gains, trials, angle=angles)
    with forms.use(form):
        ours = ra_block(KEY, Baseline(), jaxra.build_cell(Baseline(), scenario), ues, pilots=pilot).admitted
    theirs = [
        plain.decoded_by_channels(
            rng, h, gains, pilot, 4, combiner, rounds=2, residual=0.1, min_sinr=10**-0.7
        )
        for h in plain.channels(rng, channel, trials, angles, antennas)
    ]
    assert_agrees(mean_of(ours), np.mean(theirs, axis=0), mean_of(theirs).stderr + 1 / trials)
    assert 0.1 < ours.mean() < 0.9


class Strongest(Baseline):
    """It draws a number of its own, and lets only loud UEs send."""

    def admit(self, contest):
        sends = contest.active & (contest.received_power > 2) & (contest.uniforms(3)[2] < 0.25)
        return jaxra.Verdict(sends, jax.jit(lambda contest: contest.decode(sends))(contest))


def test_a_users_admit_sees_powers_draws_and_calls_the_receiver():
    cell = jaxra.build_cell(Strongest(), Scenario(receiver="zf", interference=False))
    outcome = ra_block(KEY, Strongest(), cell, ues_with(np.array([1.0, 10.0, 100.0]), 4000), pilots=0)
    assert_agrees(mean_of(outcome.admitted), np.array([0, 0.25 * 0.75, 0.25]))


class Deaf(Baseline):
    def admit(self, contest):
        return jaxra.Verdict(contest.repeats, contest.alone(contest.pilot, contest.repeats))


@pytest.mark.parametrize(
    ("protocol", "changes", "told"),
    [
        (Deaf(), {"receiver": "mr"}, "never calls contest.decode"),
        (Baseline(), {"channel": "los", "min_sinr_db": 0}, "wrong for channel=los"),
        (jaxra.NOMA(), {}, "its levels gain nothing"),
        (Baseline(), {"decoding_rounds": 4}, "decoding_rounds has no effect"),
    ],
)
def test_a_receiver_that_cannot_act_is_reported(protocol, changes, told):
    with pytest.warns(jaxra.JaxraWarning) as caught:
        jaxra.collisions(protocol, Scenario(**changes), contenders=[2], num_trials=100)
    assert any(told in str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"receiver": "zf", "num_antennas": 10}, "num_antennas above num_pilots"),
        ({"receiver": "mr", "num_aps": 4}, "receiver=mr needs one BS"),
        ({"receiver": "mmse", "sinr_model": "mean"}, "sinr_model=mean holds"),
        ({"receiver": "mr", "channel": "los", "sinr_model": "mean"}, "sinr_model=mean holds"),
        ({"receiver": "mmse", "num_pilots": 4096, "num_antennas": 8192}, "too large"),
    ],
)
def test_what_does_not_fit_is_refused_by_name(changes, named, no_compiling):
    with pytest.raises(InputError, match=named):
        jaxra.simulate(Baseline(), Scenario(**changes))


@pytest.mark.slow
def test_steps_agree_with_simulate_in_a_barred_burst_with_grants():
    burst = Scenario(num_ues=600, burst_blocks=20, barring_factor=0.7, max_grants=6, **CANCELLING)
    state = jaxra.init(KEY, Baseline(), burst, num_cells=32)
    state, steps = jax.lax.scan(lambda state, _: jaxra.step(state), state, length=120)
    assert state.valid and steps.done[-1].all() and steps.admissions.max() == 6
    expected = jaxra.simulate(Baseline(), burst, target_stderr=0.01).failure_probability
    assert_agrees(mean_of(steps.failures.sum(axis=0) / 600), expected)


@pytest.mark.slow
def test_the_surrogate_follows_one_round_in_value_and_slope():
    scenario = Scenario(receiver="zf")
    surrogate = jaxra.make_surrogate(jaxra.SUCRe(), scenario)
    failure = jax.jit(jax.value_and_grad(lambda p, key: surrogate(p, key).failure_probability))
    values, slopes = zip(
        *(failure(jaxra.SUCRe(bias=-30), key) for key in jax.random.split(KEY, 8)), strict=True
    )
    low, here, high = (
        measured(jaxra.SUCRe(bias=b), receiver="zf").failure_probability for b in (-36, -30, -24)
    )
    assert abs(np.mean(values) - here.value) < 0.02
    assert_agrees(mean_of(jnp.array([each.bias for each in slopes])), (high - low) / 12)
    with pytest.raises(InputError, match="decoding_rounds above 1"):
        jaxra.make_surrogate(jaxra.SUCRe(), Scenario(**CANCELLING))


def test_learned_sic_passes_the_pilots_limit():
    result = measured(jaxra.LearnedSIC(), **CANCELLING)
    assert result.failure_probability.high < 0.003
    assert result.energy.high < measured(jaxra.ACBPC()).energy.low


def lone_ue(gain_db, **changes):
    only = {"num_ues": 1, "activation_probability": 1, "num_pilots": 1, "max_attempts": 1}
    return Scenario(population=jaxra.Population([gain_db]), interference=False, **only | changes)


def outage_in_one_block(protocol, scenario):
    cell = jaxra.build_cell(protocol, scenario)

    def lost(key):
        return ~jaxra.ra_block(key, protocol, cell, jaxra.draw_ues(key, cell, (8000, 1))).admitted[:, 0]

    return mean_of(jax.jit(lost)(jax.random.key(0)))


@pytest.mark.parametrize(
    ("changes", "gain_db", "degrees"),
    [
        ({"receiver": "mr", "num_antennas": 1, "min_sinr_db": 3}, 20, 1),
        ({"num_antennas": 1, "min_sinr_db": 3}, 20, 1),
        ({"receiver": "mr", "min_sinr_db": 49.5}, 30, 100),
        ({"min_sinr_db": 49.5}, 30, 100),
        ({"receiver": "zf", "num_antennas": 12, "num_pilots": 10, "min_sinr_db": 33}, 30, 3),
    ],
    ids=str,
)
@pytest.mark.slow_but_first
def test_by_default_few_antennas_or_a_high_threshold_have_the_outage_of_fading(changes, gain_db, degrees):
    """With a near-perfect estimate, the SINR is the gain times a Gamma variate of these degrees."""
    expected = stats.gamma.cdf(10 ** ((changes["min_sinr_db"] - gain_db) / 10), degrees)
    assert 0.01 < expected < 0.5
    assert_agrees(outage_in_one_block(jaxra.Baseline(), lone_ue(gain_db, **changes)), expected)


@pytest.mark.slow
def test_aps_with_few_antennas_have_the_outage_of_plain_numpy():
    gains, pilots, rng = np.array([2.0, 0.5]), 2, np.random.default_rng(0)
    h, noise = (plain.complex_normal(rng, 40_000, 2, 3) for _ in range(2))
    y = np.sqrt(pilots * gains)[:, None] * h + noise
    sinr = (gains * np.abs((y.conj() * h).sum(axis=2)) ** 2 / (np.abs(y) ** 2).sum(axis=2)).sum(axis=1)
    population = jaxra.Population(ap_gain_db=[10 * np.log10(gains)])
    scenario = Scenario(population=population, num_antennas=3, num_pilots=pilots, min_sinr_db=8)
    assert_agrees(outage_in_one_block(jaxra.BCF(), scenario), mean_of(sinr <= 10**0.8))


def test_the_mean_is_kept_where_it_is_tight_and_named_where_it_is_not():
    assert Scenario(receiver="zf", num_antennas=32).network.decoding.receiver().antenna_axis is None
    assert not Scenario(min_sinr_db=10).network.decoding.receiver().has_own_fading
    bound = lone_ue(20, receiver="mr", num_antennas=1, min_sinr_db=3, sinr_model="mean")
    with pytest.warns(jaxra.JaxraWarning, match="sinr_model=mean is a bound"):
        jax.eval_shape(lambda key: jaxra.init(key, jaxra.Baseline(), bound), jax.random.key(0))

"""The protocols beyond SUCRe and ACBPC, and the interface that they share."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import plain
import pytest
from support import assert_agrees, mean_of, measured, ues_with

import jaxra
from jaxra.protocols import BUILT_IN
from jaxra.protocols.idle_pilots import find_idle

ra_block = jax.jit(jaxra.ra_block)


def contest(pilot, repeats, num_pilots, luck):
    """Step 3 in trials [trials, UEs] whose idle pilots are plain to see."""
    trial = np.broadcast_to(np.arange(len(pilot))[:, None], pilot.shape)
    flat = (trial * num_pilots + pilot).ravel()
    energy = 1 + 100.0 * np.bincount(flat, minlength=len(pilot) * num_pilots).reshape(-1, num_pilots)
    repeaters = np.bincount(flat, repeats.ravel())[flat]
    fields = (trial.ravel(), flat, flat >= 0, repeats.ravel(), repeaters, True, luck.ravel(), energy)
    return jaxra.Contest(*jax.device_put((*fields, np.zeros(len(pilot)), 100.0)), None, None)


def random_contest(seed, num_trials=300, num_ues=9, num_pilots=8):
    rng, shape = np.random.default_rng(seed), (num_trials, num_ues)
    return rng.integers(num_pilots, size=shape), rng.random(shape) < 0.5, num_pilots, rng.random(shape)


def test_gbpa_admits_whom_plain_peeling_admits():
    pilots, repeats, num_pilots, lucks = case = random_contest(0)
    verdict = jax.jit(jaxra.SUCRGBPA().admit)(contest(*case))
    for trial, (first, stays, luck) in enumerate(zip(pilots, repeats, lucks, strict=True)):
        idle = sorted(set(range(num_pilots)) - set(first))
        edges = {ue: {("step 1", pilot)} for ue, pilot in enumerate(first)}
        for ue in edges:
            if stays[ue] or idle:
                edges[ue].add(("step 3", first[ue] if stays[ue] else idle[int(luck[ue] * len(idle))]))
        while free := [u for u in edges if edges[u] - set().union(*(e for v, e in edges.items() if v != u))]:
            del edges[free[0]]
        assert np.flatnonzero(~np.asarray(verdict.admitted).reshape(pilots.shape)[trial]).tolist() == list(
            edges
        )
        assert verdict.downlink_bits[trial] == 3 * len(idle)


def test_ipa_bars_and_spreads_as_its_closed_form_says():
    # Seven UEs share one of four pilots, and one repeats it. So G = 3, F = 6, and each loser moves with ½.
    shape = (20_000, 7)
    case = (
        np.zeros(shape, int),
        np.broadcast_to(np.arange(7) == 0, shape),
        4,
        np.random.default_rng(0).random(shape),
    )
    verdict = jax.jit(jaxra.SUCRIPA().admit)(contest(*case))
    assert_agrees(mean_of(verdict.sent.reshape(shape)), np.array([1] + [0.5] * 6))
    assert_agrees(mean_of(verdict.admitted.reshape(shape)), np.array([1] + [0.5 * (5 / 6) ** 5] * 6))
    assert np.all(verdict.downlink_bits == 3 * 2 + 8)


@pytest.mark.parametrize(
    ("interference", "most_missed", "most_false"), [(False, 0.05, 0.001), (True, 0.25, 0.15)]
)
def test_idle_pilots_are_found_from_energy(interference, most_missed, most_false):
    protocol = jaxra.SUCRIPA()
    cell = jaxra.build_cell(protocol, jaxra.Scenario(interference=interference))
    ues = jax.jit(jaxra.draw_ues, static_argnums=2)(jax.random.key(0), cell, (4000, 8))
    outcome = ra_block(jax.random.key(1), protocol, cell, ues)
    seen = jaxra.Contest(*[None] * 7, outcome.energy, jnp.full(4000, cell.mean_uplink), 100.0, None, None)
    found, idle = np.asarray(find_idle(seen)), np.asarray(outcome.contenders == 0)
    assert 0 < np.mean(~found[idle]) < most_missed
    assert np.mean(found[~idle]) < most_false


@pytest.mark.slow
def test_idle_pilots_help_at_moderate_load_and_cost_bits():
    sucre, ipa, gbpa = (measured(p, num_ues=8000) for p in (jaxra.SUCRe(), jaxra.SUCRIPA(), jaxra.SUCRGBPA()))
    assert gbpa.failure_probability.high < ipa.failure_probability.low
    assert ipa.failure_probability.high < sucre.failure_probability.low
    assert sucre.downlink_bits_per_block.value == 0 < gbpa.downlink_bits_per_block.low


def test_soft_sucre_repeats_with_the_chance_of_being_the_strongest():
    rng, protocol, rows = np.random.default_rng(0), jaxra.SoftSUCRe(mean_contenders=4), 20_000
    strengths = 10 * plain.ues(rng, rows * 16)[0].reshape(rows, 16)
    own, others = strengths[:, 0], strengths[:, 1:] * (np.arange(15) < rng.poisson(4, (rows, 1)))
    ue = jaxra.UE(own / 10, own, 10, 100.0, None, jaxra.build_cell(protocol).tables, None)
    chance = np.asarray(protocol.repeat(ue, jaxra.Heard(own, own + others.sum(axis=1) + 7, 7.0, 0.0)))
    strongest = own > others.max(axis=1)
    assert np.all(chance[own > others.sum(axis=1)] == 1)
    for low, high in ((0.02, 0.3), (0.3, 0.7), (0.7, 0.999)):
        some = (chance > low) & (chance < high)
        assert_agrees(mean_of(strongest[some]), chance[some].mean())


@pytest.mark.parametrize(
    ("protocol", "prototype", "stderr"),
    [
        (jaxra.SoftSUCRe(), 0.74, 0.003),
        (jaxra.SoftSUCRe(mean_contenders=13), 0.57, 0.003),
        (jaxra.Lottery(), 0.573, 0.001),
    ],
    ids=str,
)
def test_agreement_with_the_scalar_prototype(protocol, prototype, stderr):
    assert_agrees(measured(protocol).failure_probability, prototype, stderr)


@pytest.mark.parametrize("changes", [{}, {"gain_error_std": 0.2}, {"min_sinr_db": 0}], ids=str)
@pytest.mark.slow
def test_the_shaped_lottery_is_better_than_acbpc_and_no_worse_for_the_weakest(changes):
    shaped, acbpc = (
        measured(p, target_stderr=0.0005, **changes) for p in (jaxra.ShapedLottery(), jaxra.ACBPC())
    )
    assert shaped.failure_probability.high < 0.52
    assert shaped.worst_ring_failure.high < 0.59
    weakest = shaped.by_gain.failure_probability[0] - acbpc.by_gain.failure_probability[0]
    assert weakest.value < 4.5 * weakest.stderr
    assert shaped.energy.high < acbpc.energy.low


@pytest.mark.parametrize("load", [5000, 9000, 15_000, 25_000])
@pytest.mark.slow
def test_hybrid_does_as_well_as_the_better_protocol(load):
    best = min(measured(p, num_ues=load).failure_probability.value for p in (jaxra.SUCRe(), jaxra.ACBPC()))
    hybrid = measured(jaxra.Hybrid(), num_ues=load)
    assert abs(hybrid.failure_probability.value - best) < 0.015
    assert hybrid.reports["num_ues_estimate"].value == pytest.approx(load, rel=0.05)
    assert 0 < hybrid.reports["num_ues_absolute_error"].value < 0.15 * load


@pytest.mark.slow
def test_hybrid_follows_a_step_up_and_down_without_knowing_the_load():
    series = jaxra.simulate(
        jaxra.Hybrid(), jaxra.Scenario(num_ues_per_block="5000x300,15000x300,5000x500")
    ).series
    share, estimate = (series[name].value[[290, 590, 1090]] for name in ("acbpc_share", "num_ues_estimate"))
    assert share.tolist() == pytest.approx([0, 1, 0], abs=0.02)
    assert estimate.tolist() == pytest.approx([5000, 15_000, 5000], rel=0.07)
    light, heavy = (jaxra.build_cell(jaxra.Hybrid(), jaxra.Scenario(num_ues=k)).tables for k in (1, 10**5))
    assert jax.tree.all(jax.tree.map(np.array_equal, light, heavy))


def test_hybrid_keeps_its_protocol_inside_the_hysteresis_band():
    protocol = jaxra.Hybrid(memory_blocks=1e9)
    tables = jaxra.build_cell(protocol).tables
    start = protocol.initial_state(tables)
    for load, after in ((10_300, [False, False]), (11_000, [False, True]), (11_700, [True, True])):
        states = [start._replace(num_ues=float(load), acbpc=before) for before in (False, True)]
        assert [protocol.observe(state, jnp.ones(10), tables).acbpc for state in states] == after


@pytest.mark.parametrize("name", sorted(set(BUILT_IN) - {"sucre", "bcf", "cf_sucre"}))
@pytest.mark.slow_but_first
def test_every_protocol_gives_the_same_on_both_engines(name):
    protocol, scenario, admitted = BUILT_IN[name](), jaxra.Scenario(num_antennas=8), []
    for engine in ("reduced", "antenna"):
        cell = jaxra.build_cell(protocol, scenario, engine)
        outcome = jax.jit(jaxra.ra_block)(
            jax.random.key(len(admitted)), protocol, cell, ues_with(np.geomspace(1, 30, 12), 10_000)
        )
        admitted.append(mean_of(outcome.admitted))
    assert_agrees(*admitted)


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_protocol_is_a_hashable_picklable_pytree(name):
    protocol = BUILT_IN[name]()
    assert jax.tree.map(lambda leaf: leaf, protocol) == protocol == pickle.loads(pickle.dumps(protocol))
    assert hash(protocol) == hash(BUILT_IN[name](**protocol.to_dict()))

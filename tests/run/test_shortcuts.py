"""Each way of saving work, against the plain way."""

import os
import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import assert_agrees, mean_of

import jaxra
from jaxra.backend import agenda, compiling, draws, forms
from jaxra.backend.indexing import places_between
from jaxra.backend.urns import Urns
from jaxra.model.access.rules import AccessRules, Shortcut
from jaxra.run.job import RunOptions, job_of
from jaxra.run.sizing import Plan

BURST = jaxra.Scenario(num_ues=1500, burst_blocks=100, num_pilots=12)
BOTH_FORMS = pytest.mark.parametrize("form", [forms.CPU, forms.ACCELERATOR])


def simulated(scenario, protocol=None, **settings):
    with warnings.catch_warnings(action="ignore", category=jaxra.JaxraWarning):
        return jaxra.simulate(protocol or jaxra.Baseline(), scenario, **{"num_trials": 128} | settings)


def assert_same_law(first, second):
    for name in ("failure_probability", "mean_attempts", "mean_delay_blocks"):
        assert_agrees(getattr(first, name), getattr(second, name))


@BOTH_FORMS
def test_an_urn_gives_each_row_with_its_chance_and_loses_none(form):
    rows = np.arange(1, 121, dtype=np.int32)
    chance = np.array([0.0, 0.15, 1.0], np.float32)

    def two_draws(index):
        urns = Urns.empty(3, 64).with_rows(rows, rows % 3, wanted=rows > 0, used=jnp.int32(120), count=3)
        seed = draws.branch(draws.from_integers(1), index)
        urns, first = urns.draw(seed, 0, jnp.asarray(chance), most=48)
        return first.rows, urns.draw(seed, 1, jnp.ones(3), most=48)[1].rows

    with forms.use(form):
        first, rest = map(np.asarray, jax.lax.map(two_draws, jnp.arange(2000)))
    assert np.all(np.sort(np.hstack([first, rest]))[:, -121:] == np.arange(121))
    drawn = (first[:, :, None] == rows).any(axis=1)
    assert_agrees(mean_of(drawn), chance[rows % 3])
    counts = drawn[:, rows % 3 == 1].sum(axis=1)
    assert_agrees(mean_of((counts - 6) ** 2), stats.binom.var(40, 0.15))


@BOTH_FORMS
def test_places_between_is_flatnonzero(form):
    values = np.random.default_rng(0).integers(8, size=64)
    wanted = np.flatnonzero((values == 2) | (values == 3))
    for size in (4, 40):
        with forms.use(form):
            places, count = places_between(jnp.asarray(values), 2, 4, size=size, upto=jnp.int32(64))
        assert count == wanted.size
        assert places.tolist()[: min(size, wanted.size)] == wanted.tolist()[:size]


CLASSES = {"class_shares": (0.3, 0.7), "class_barring_factors": (1, 0.4)}
POOL = {"burst_blocks": None, "num_ues": 400, "activation_probability": 0.05, "finite_pool": True}


@pytest.mark.parametrize(
    ("shortcut", "protocol", "changes", "form"),
    [
        ("COMMON_DRAW", jaxra.Baseline(), {"barring": "dynamic", "deadline_ms": 1200, **CLASSES}, forms.CPU),
        ("COMMON_DRAW", jaxra.Baseline(), {"barring": "dynamic", "bar_retries": False}, forms.ACCELERATOR),
        ("COMMON_DRAW", jaxra.SUCRe(), {"barring": "dynamic", **POOL}, forms.CPU),
        ("DRAWN_AHEAD", jaxra.SUCRe(), {"barring_time_ms": 300, "deadline_ms": 1500, **CLASSES}, forms.CPU),
        ("DRAWN_AHEAD", jaxra.ACBPC(), {"barring_factor": 0.1, "bar_retries": True}, forms.CPU),
    ],
)
@pytest.mark.slow_but_first
def test_a_shortcut_past_barring_has_the_law_of_a_draw_for_every_ue(
    shortcut, protocol, changes, form, monkeypatch
):
    scenario = BURST.replace(neighbour_power=0.2, **changes)
    assert scenario.access.shortcut(holds_back=False) is Shortcut[shortcut]
    sizes = {"num_trials": 48} | (
        {"num_blocks": 300, "warmup_blocks": 200} if scenario.traffic.is_steady else {}
    )
    with forms.use(form):
        quick = simulated(scenario, protocol, **sizes)
    monkeypatch.setattr(AccessRules, "shortcut", lambda *_, **__: Shortcut.NONE)
    assert_same_law(quick, simulated(scenario, protocol, seed=1, **sizes))
    assert quick.counts.arrivals == quick.counts.admitted + quick.counts.failed + quick.counts.waiting


@pytest.mark.slow
def test_narrow_blocks_skipped_blocks_and_chains_change_no_count(monkeypatch):
    scenario = BURST.replace(barring_factor=0.5, barring_time_ms=400, max_grants=3, msg3_loss=0.2)
    monkeypatch.setattr(agenda, "_SLOTS_PER_ROW", 10**9)
    plain = simulated(scenario, num_trials=16)
    compiling.forget_programs()
    chains = []
    monkeypatch.setattr(agenda, "_SLOTS_PER_ROW", 0)
    monkeypatch.setattr(agenda.Chains, "depth_needed", lambda self: chains.append(self) or jnp.int32(0))
    monkeypatch.setattr(Plan, "widths", lambda _, shape: (32, shape.senders))
    forced = simulated(scenario, num_trials=16)
    assert chains
    assert forced.counts == plain.counts
    for name in ("failure_probability", "mean_attempts", "mean_delay_blocks"):
        assert getattr(forced, name).value == getattr(plain, name).value


def test_a_job_in_the_sizes_of_a_far_lighter_one_keeps_the_spread_of_its_arrivals():
    light = jaxra.Scenario(num_ues=40_000, max_attempts=1)
    like = job_of(jaxra.Baseline(), light, RunOptions())
    heavy = job_of(
        jaxra.Baseline(), light.replace(activation_probability=0.5), RunOptions(), similar_plan=like.plan
    )
    tails = np.array([0.001, 0.5, 0.999], np.float32)
    counts = draws.binomial(tails, np.array(40_000), 0.5, heavy.binomial_width)
    assert counts.tolist() == pytest.approx(stats.binom.isf(tails, 40_000, 0.5), abs=1)


def test_the_runs_of_a_search_take_one_batch_each_and_pay_for_narrow_blocks_together():
    barred = jaxra.Scenario.preset("tr37868", barring_factor=0.5, barring_time_ms=4000)
    settings = RunOptions(num_trials=4, target_stderr=1)
    alone, shared = (settings.plan(jaxra.Baseline(), barred, num_runs=runs)[1] for runs in (1, 100))
    assert (alone.trials_per_batch, shared.trials_per_batch) == (2, 4)
    assert len(alone.widths(alone.shape)) == 1 < len(shared.widths(shared.shape))


@pytest.mark.slow
def test_the_shares_of_the_rings_are_right_in_a_long_run_whose_gains_decide_nothing():
    scenario = jaxra.Scenario(num_ues=3000)
    share = simulated(scenario, num_trials=256, num_blocks=4000).by_distance.share
    edges = np.linspace(25, 250, 10)[:8]  # these rings lie wholly inside the hexagon
    area = 1.5 * np.sqrt(3) * 250**2 - np.pi * 25**2
    assert_agrees(share[:7], np.pi * np.diff(edges**2) / area)


@pytest.mark.parametrize("changes", [{"barring_factor": 0.1, "deadline_ms": 3000}])
@pytest.mark.slow
def test_steps_that_bar_in_place_agree_with_simulate(changes):
    scenario = BURST.replace(bar_retries=True, **changes)
    state = jaxra.init(jax.random.key(0), jaxra.Baseline(), scenario, num_cells=32)
    assert state._sizes.shortcut is Shortcut.COMMON_DRAW and len(state._sizes.widths) > 1
    state, steps = jax.lax.scan(lambda state, _: jaxra.step(state), state, length=900)
    assert state.valid and steps.done[-1].all()
    assert_agrees(mean_of(steps.failures.sum(axis=0) / 1500), simulated(scenario).failure_probability)


def test_one_call_turns_the_cache_on(tmp_path):
    program = (
        "import jax, jaxra, sys; assert not jax.config.jax_compilation_cache_dir; "
        "jaxra.use_compilation_cache(sys.argv[1]); jaxra.collisions(jaxra.Baseline(), contenders=[2])"
    )
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_COMP")}
    subprocess.run([sys.executable, "-c", program, tmp_path / "cache"], env=environment, check=True)
    assert any((tmp_path / "cache").iterdir())
    (tmp_path / "file").touch()
    with pytest.raises(jaxra.InputError, match="cannot hold the cache"):
        jaxra.use_compilation_cache(tmp_path / "file" / "below")

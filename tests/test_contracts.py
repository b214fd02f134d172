"""What every network, traffic, protocol and parameter owes the rest of jaxra."""

import inspect
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import jaxtyping
import numpy as np
import pytest
import shapes
from kinds import EVERY_NETWORK, NETWORKS, PAIRS, PROTOCOLS, TRAFFICS, network_for, protocol_for
from support import ROOT, assert_agrees, mean_of

import jaxra
from jaxra import Scenario
from jaxra.arrays import SenderFloats
from jaxra.backend import draws
from jaxra.model.declarations import GROUPS
from jaxra.model.network.base import Network
from jaxra.model.scenario import Setting
from jaxra.model.traffic import arrivals
from jaxra.model.traffic.kinds import Traffic
from jaxra.parameters import specs
from jaxra.results.result import METRICS

KEY = jax.random.key(0)


def kinds_of(base):
    below = {kind for direct in base.__subclasses__() for kind in kinds_of(direct)}
    return below if inspect.isabstract(base) else below | {base.__name__}


def assert_owns_its_names(reasons):
    assert {name for names, _ in reasons for name in names} <= {*specs(Scenario), *specs(jaxra.CFSUCRe)}


def test_every_kind_has_a_case_and_every_parameter_a_group():
    assert (kinds_of(Network), kinds_of(Traffic)) == (set(NETWORKS), set(TRAFFICS))
    assert {spec.group for spec in specs(Scenario).values()} == set(GROUPS)


@pytest.mark.parametrize("kind", NETWORKS)
def test_a_network(kind):
    scenario = Scenario(**NETWORKS[kind])
    network, protocol = scenario.network, protocol_for(scenario)
    assert type(network).__name__ == kind
    assert pickle.loads(pickle.dumps(scenario)) == scenario == scenario.replace()
    assert_owns_its_names(network.idle_settings(protocol))

    cell = jaxra.build_cell(protocol, scenario)
    ues, filler = jaxra.draw_ues(KEY, cell, 4000), cell.source.layout.filler(4000)
    assert jax.tree.map(jnp.result_type, filler) == jax.tree.map(jnp.result_type, ues)
    assert (ues.gain > 0).all()
    assert_agrees(mean_of(np.log(ues.gain)), mean_of(np.log(network.reference_ues().gain)))
    assert network.as_cache_key() == scenario.replace(num_ues=7, min_sinr_db=3).network.as_cache_key()
    assert network.as_cache_key() != scenario.replace(gain_error_std=0.1).network.as_cache_key()


@pytest.mark.parametrize("kind", [kind for kind in TRAFFICS if kind != "Persistent"])
def test_a_traffic(kind):
    traffic = Scenario(**TRAFFICS[kind]).traffic
    assert type(traffic).__name__ == kind
    assert_owns_its_names(traffic.idle_settings())

    seed, trials = draws.from_integers(0), 512
    source = traffic.source(
        seed, num_trials=trials, chunk=64, call=lambda f, *a, **k: f(*map(as_arrays, a), **k)
    )
    on_host, traced = (
        arrivals.arrive(
            seed, source.load_of(first, 24), 24, trials, shape=(24, trials), size=32, width=128
        ).counts
        for first in (np.int32(2), jnp.int32(2))
    )
    assert np.array_equal(on_host, traced)
    rates = np.pad(traffic.rates(), (0, 6))
    if traffic.never_ends:
        rates = np.pad(traffic.rates(), (0, 26), "edge")[:26]
    assert np.all(np.abs(on_host.mean(axis=1) - rates[2:]) <= 4.5 * np.sqrt(rates[2:] / trials) + 1 / trials)


def as_arrays(tree):
    return jax.tree.map(jnp.asarray, tree)


@pytest.mark.parametrize("name", PROTOCOLS)
def test_a_protocol(name, tmp_path):
    protocol = PROTOCOLS[name]
    jaxra.save_protocol(protocol, tmp_path / "protocol.json")
    assert jaxra.load_protocol(tmp_path / "protocol.json") == protocol == pickle.loads(pickle.dumps(protocol))

    cell = jaxra.build_cell(protocol, Scenario(**network_for(protocol)))
    chunk = jaxra.Scenario(**network_for(protocol)).network.reference_ues()
    ues = jax.tree.map(lambda column: column[:: column.size // 240][:240].reshape(12, 20).T, chunk)
    active = np.arange(12) < np.arange(20)[:, None]
    outcome = jax.jit(jaxra.ra_block)(KEY, protocol, cell, ues, active=active)
    assert outcome.sound.all() and outcome.admitted.any()
    assert not (outcome.admitted & ~active).any()
    assert np.all((outcome.power >= 0) & (outcome.power <= active))
    copies = outcome.contenders.sum(axis=1) - active.sum(axis=1)
    assert (copies >= active.sum(axis=1)).all() if name == "irsa" else not copies.any()


@pytest.mark.filterwarnings("ignore::jaxra.JaxraWarning")
@pytest.mark.parametrize("network", EVERY_NETWORK)
def test_every_protocol_runs_in_a_network_or_is_refused_by_name(network):
    scenario = Scenario(**EVERY_NETWORK[network], neighbour_power=0.5)  # a free level would need a run
    refused = []
    for protocol in PROTOCOLS.values():
        try:
            jax.eval_shape(lambda key, protocol=protocol: played(key, protocol, scenario), KEY)
        except jaxra.InputError as error:
            assert protocol.name in str(error)
            refused.append(protocol.name)
    assert ("bcf" if scenario.network.ap_count else "baseline") not in refused


def played(key, protocol, scenario):
    return jaxra.step(jaxra.init(key, protocol, scenario, num_cells=scenario.network.cells_per_trial))[1]


@pytest.mark.filterwarnings("ignore::jaxra.JaxraWarning")
@pytest.mark.parametrize("name", list(PAIRS)[1:5])
@pytest.mark.slow_but_first
def test_a_run_has_the_metrics_whose_needs_it_meets_and_loses_no_ue(name):
    protocol, scenario = PAIRS[name]
    result = jaxra.simulate(protocol, scenario, num_trials=4)
    for metric in METRICS.keys() - {"neighbour_level"}:
        value = getattr(result, metric)
        is_promised = all(need.is_met(Setting(protocol, scenario)) for need in METRICS[metric].needs)
        assert (value is not None and not np.isnan(value.value)) == is_promised, metric
    assert result.counts.arrivals == result.counts.admitted + result.counts.failed > 0


@pytest.mark.parametrize(
    ("metric", "is_mix", "changes", "need"),
    [
        ("mean_age_blocks", False, {}, "persistent devices"),
        ("first_loss", True, {}, "persistent devices"),
        ("other_loss", True, {}, "persistent devices"),
        ("first_loss", False, {"persistent": True}, "a mix"),
        ("worst_ring_loss", False, {"persistent": True, "population": [3, 9]}, "a population with distances"),
        ("clearing_blocks", False, {"arrivals_per_block": [1], "background_ues": 9}, "a burst"),
        ("energy_with_data", False, {}, "a packet"),
        ("downlink_power_mw", False, {}, "a network of APs"),
        ("outage_share", False, {}, "a population with UEs in outage"),
    ],
)
def test_an_objective_that_the_run_would_lack_is_refused(metric, is_mix, changes, need):
    protocol = jaxra.mix(jaxra.SUCRe(), jaxra.ACBPC()) if is_mix else jaxra.SUCRe()
    with pytest.raises(jaxra.InputError, match=f"{metric} needs {need}"):
        jaxra.tune(protocol, Scenario(**changes), objective=metric)


@pytest.mark.slow
def test_arrays_have_the_shapes_that_their_types_say():
    script = "import shapes; print(shapes.trace_every_kind())"
    done = subprocess.run(
        [sys.executable, "-B", "-c", script], cwd=ROOT / "tests", capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-3000:]
    assert int(done.stdout) > 1000


def test_the_check_of_shapes_can_fail():
    def add(first: SenderFloats, second: SenderFloats):
        return first.sum() + second.sum()

    with pytest.raises(jaxtyping.TypeCheckError):
        jaxtyping.jaxtyped(add, typechecker=shapes.check)(jnp.ones(2), jnp.ones(3))

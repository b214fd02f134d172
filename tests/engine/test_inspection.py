"""A result belongs to the protocol that was given, and a mistake in a rule gets an answer."""

import dataclasses
import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_agrees

import jaxra
from jaxra.protocols import BUILT_IN
from jaxra.run import stepping

ONE_ATTEMPT = jaxra.Scenario(max_attempts=1)
SHORT = {"num_trials": 32, "num_blocks": 64}
CHANCE = 0.2


def coin_failure(chance):
    """With 1.5 UEs on a pilot, a UE gets in if it repeats and nobody else does."""
    return 1 - chance * math.exp(-1.5 * chance)


class Global(jaxra.Protocol):
    def repeat(self, ue, heard):
        return CHANCE


def test_a_changed_global_changes_the_result(monkeypatch):
    for chance in (0.2, 0.7):
        monkeypatch.setitem(globals(), "CHANCE", chance)
        assert_agrees(
            jaxra.simulate(Global(), ONE_ATTEMPT, **SHORT).failure_probability, coin_failure(chance)
        )


def test_a_default_without_an_annotation_counts():
    class Bold:
        bias = -50.0

    class Sub(jaxra.SUCRe):
        bias = -80.0

    class Mixed(Bold, jaxra.SUCRe):
        pass

    class Further(Sub):
        pass

    assert [cls().bias for cls in (Sub, Mixed, Further, jaxra.SUCRe)] == [-80, -50, -80, -1]
    assert jax.tree.leaves(Sub()) == [-80]
    with pytest.raises(jaxra.InputError, match="bias must be between"):
        Sub(bias=1e9)


class Tabled(jaxra.Protocol):
    chances: np.ndarray = np.array([0.2, 0.1])

    def repeat(self, ue, heard):
        return self.chances[jnp.minimum(ue.attempt - 1, 1)]


class OnTheHost(Tabled):
    def repeat(self, ue, heard):
        return float(np.max(self.chances))


@pytest.mark.parametrize("cls", [Tabled, OnTheHost])
def test_an_array_field_may_change(cls):
    for chance in (0.2, 0.7):
        result = jaxra.simulate(cls(chances=np.array([chance, 0.1])), ONE_ATTEMPT, **SHORT)
        assert_agrees(result.failure_probability, coin_failure(chance))
    assert (result.compile_seconds == 0) == (cls is Tabled)
    assert result.to_dict()["parameters"]["protocol"] == {"chances": [0.7, 0.1]}
    assert cls() == cls(chances=np.array([0.2, 0.1])) != result.protocol
    assert hash(cls()) == hash(pickle.loads(pickle.dumps(cls())))


@pytest.mark.parametrize(
    ("rule", "body", "advice"),
    [
        ("repeat", lambda self, ue, heard: None, "return"),
        ("power", lambda self, ue: None, "return"),
        ("power", lambda self, ue: 1 if ue.gain[0] > 1 else 0, "jnp.where"),
        ("repeat", lambda self, ue, heard: 1 if heard.own > heard.total else 0, "jnp.where"),
        ("power", lambda self, ue: np.minimum(ue.gain, 1), "jnp.minimum"),
        ("power", lambda self, ue: math.exp(self.bias), "jax.numpy"),
        ("power", lambda self, ue: jnp.ones(3), "elementwise"),
        ("admit", lambda self, contest: contest.repeats, "Verdict"),
        ("report", lambda self, state: None, "dict"),
    ],
)  # fmt: skip
def test_a_mistake_names_its_rule_and_the_cure(rule, body, advice):
    protocol = type("Mine", (jaxra.SUCRe,), {rule: body})()
    with pytest.raises(jaxra.InputError, match=f"Mine: its {rule} rule .*{advice}"):
        jaxra.simulate(protocol)


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda: jaxra.Scenario(num_ue=3), "did you mean num_ues"),
        (lambda: jaxra.Scenario(3), "by name"),
        (lambda: jaxra.SUCRe(bais=3), "did you mean bias"),
        (lambda: jaxra.simulate(jaxra.SUCRe(), num_ues=3), r"jaxra.Scenario\(num_ues="),
        (lambda: jaxra.collisions(jaxra.SUCRe(), bias=3), r"SUCRe\(bias="),
        (lambda: jaxra.tune(jaxra.SUCRe(), num_step=3), "did you mean num_steps"),
    ],
)
def test_a_misplaced_keyword_gets_advice(call, advice):
    with pytest.raises(jaxra.InputError, match=advice):
        call()


def test_both_ways_to_replace_follow_the_channel():
    for scenario in (jaxra.Scenario(), pickle.loads(pickle.dumps(jaxra.Scenario()))):
        for changes in ({"channel": "los"}, {"channel": "los", "shadowing_db": 8.0}):
            assert dataclasses.replace(scenario, **changes) == jaxra.Scenario(**changes)
            assert scenario.replace(**changes) == jaxra.Scenario(**changes)


def test_the_channel_does_not_move_a_populations_neighbours():
    scenario = jaxra.Scenario(population=jaxra.Population([10, 20]))
    cells = [jaxra.build_cell(jaxra.SUCRe(), scenario.replace(channel=name)) for name in ("rayleigh", "los")]
    assert cells[0].mean_uplink == cells[1].mean_uplink


@pytest.mark.parametrize("name", BUILT_IN)
def test_the_built_in_rules_pass_strict_promotion(name):
    protocol = BUILT_IN[name]()
    scenario = jaxra.Scenario.preset(
        "cellfree" if isinstance(protocol, jaxra.BCF | jaxra.CFSUCRe) else "acbpc"
    )
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        assert jaxra.build_cell(protocol, scenario).rules is not None


@pytest.mark.parametrize(
    ("body", "mixes"),
    [
        (lambda self, ue: jnp.minimum(jnp.mean(ue.gain) / ue.gain, 1), True),
        (lambda self, ue: ue.gain / ue.gain.max(), True),
        (lambda self, ue: jnp.minimum(ue.gain[0], 1), True),
        (lambda self, ue: jnp.sort(ue.luck), True),
        (lambda self, ue: jnp.stack([ue.luck, ue.second_luck], axis=-1).mean(axis=-1), False),
        (lambda self, ue: jnp.linspace(0, 1, 16)[ue.attempt], False),
        (lambda self, ue: jnp.interp(ue.gain, jnp.arange(40.0), jnp.ones(40)), False),
    ],
)
def test_a_rule_that_mixes_ues_warns_and_an_elementwise_one_does_not(body, mixes):
    protocol = type("Mine", (jaxra.SUCRe,), {"power": body})()
    notes = stepping.notes_on(protocol, jaxra.Scenario())
    assert ["its power rule combines" in note for note in notes] == [True] * mixes


def test_a_negative_power_is_blamed_on_the_power_rule():
    protocol = type("Mine", (jaxra.SUCRe,), {"power": lambda self, ue: ue.luck - 0.5})()
    with pytest.raises(jaxra.InputError, match="its power rule gave NaN or a negative power"):
        jaxra.simulate(protocol, jaxra.Scenario(neighbour_power=1.0), **SHORT)

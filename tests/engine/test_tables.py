"""A parameter that acts through `prepare` acts on every path that takes a protocol."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_agrees, mean_of, measured

import jaxra
from jaxra import Scenario, SoftSUCRe

FEW, MANY = SoftSUCRe(mean_contenders=0.1), SoftSUCRe(mean_contenders=15.0)


class ThroughJax(jaxra.Protocol):
    odds: float = 0.5

    def prepare(self, scenario, cell):
        return self.odds / (1 + self.odds)

    def repeat(self, ue, heard):
        return ue.tables


class ThroughNumPy(ThroughJax):
    def prepare(self, scenario, cell):
        return np.array(self.odds) / (1 + self.odds)


@pytest.mark.slow
def test_a_step_takes_the_tables_of_its_protocol_even_if_that_is_traced():
    def failures(protocol):
        start = jaxra.init(jax.random.key(0), FEW, num_cells=8)
        _, seen = jax.lax.scan(lambda state, _: jaxra.step(state, protocol=protocol), start, length=400)
        return seen.failures[100:].sum(axis=0) / (seen.failures + seen.admissions)[100:].sum(axis=0)

    traced = jax.jit(failures)
    for protocol in (MANY, FEW):
        assert_agrees(mean_of(traced(protocol)), measured(protocol).failure_probability)
    assert np.array_equal(failures(MANY), traced(MANY))


@pytest.mark.slow
def test_a_surrogate_takes_the_tables_of_its_protocol():
    expected = measured(MANY).failure_probability.value
    assert jaxra.make_surrogate(FEW)(MANY).failure_probability == pytest.approx(expected, abs=0.02)


@pytest.mark.slow
def test_a_gradient_goes_through_prepare_or_is_refused():
    cell = Scenario(num_ues=3000)
    surrogate = jaxra.make_surrogate(ThroughJax(), cell, num_samples=4096)
    slope = jax.grad(lambda protocol: surrogate(protocol).mean_attempts)(ThroughJax()).odds
    up, down = (surrogate(ThroughJax(odds=odds)).mean_attempts for odds in (0.51, 0.49))
    assert slope == pytest.approx(float(up - down) / 0.02, rel=0.02) and slope < 0

    on_host = jaxra.make_surrogate(ThroughNumPy(), cell, num_samples=4096)
    assert on_host(ThroughNumPy(odds=0.51)).mean_attempts == pytest.approx(float(up))
    with pytest.raises(jaxra.InputError, match=r"odds .* acts through NumPy in prepare"):
        jax.grad(lambda protocol: on_host(protocol).mean_attempts)(ThroughNumPy())
    with pytest.raises(jaxra.InputError, match="odds, which acts through NumPy"):
        jaxra.tune(ThroughNumPy(), cell, method="gradient")


def test_a_cell_built_for_other_parameters_is_refused_or_marked():
    key, cell = jax.random.key(0), jaxra.build_cell(ThroughNumPy())
    ues = jaxra.draw_ues(key, cell, (2, 3))
    with pytest.raises(jaxra.InputError, match="other values of odds; call build_cell again"):
        jaxra.ra_block(key, ThroughNumPy(odds=2), cell, ues)
    sound = jax.jit(lambda protocol: jaxra.ra_block(key, protocol, cell, ues).sound)
    assert jnp.all(sound(ThroughNumPy())) and not jnp.any(sound(ThroughNumPy(odds=2)))


@pytest.mark.slow
def test_tables_that_a_compiled_program_makes_can_change_inside_another():
    state = jaxra.init(jax.random.key(0), jaxra.Hybrid())
    state, _ = jax.jit(jaxra.step)(state, protocol=jaxra.Hybrid(bias=-20.0))
    assert state.valid

"""JAX's aids for debugging, which protocol authors reach for first."""

import traceback

import jax
import jax.numpy as jnp
import pytest
from support import assert_agrees, measured

import jaxra

LIGHT = jaxra.Scenario(num_ues=100, activation_probability=0.02, max_attempts=1)
TINY = {"num_trials": 2, "num_blocks": 3, "warmup_blocks": 0}


@pytest.mark.slow
def test_with_jit_disabled_the_rules_see_numbers():
    gains = []

    class Spy(jaxra.Baseline):
        def repeat(self, ue, heard):
            gains.append(float(ue.gain.max()))
            return True

    with jax.disable_jit():
        result = jaxra.simulate(Spy(), LIGHT, **TINY)
    assert len(gains) == 3  # once for each block
    assert result.counts == jaxra.simulate(jaxra.Baseline(), LIGHT, **TINY).counts


def test_debug_nans_finds_the_line():
    class Faulty(jaxra.Baseline):
        def repeat(self, ue, heard):
            return jnp.sqrt(-heard.own)

    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="sqrt") as caught:
        jaxra.simulate(Faulty(), LIGHT, **TINY)
    assert "jnp.sqrt(-heard.own)" in "".join(traceback.format_tb(caught.tb))


@pytest.mark.slow
def test_sound_rules_pass_under_every_aid():
    with jax.debug_nans(True), jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        result = jaxra.simulate(jaxra.ACBPC(), target_stderr=0.002)
        cell, key = jaxra.build_cell(jaxra.ACBPC()), jax.random.key(0)
        block = jax.jit(lambda: jaxra.ra_block(key, jaxra.ACBPC(), cell, jaxra.draw_ues(key, cell, (64, 30))))
        assert block().sound.all()
    assert_agrees(result.failure_probability, measured(jaxra.ACBPC()).failure_probability)


def test_strict_promotion_reaches_the_users_rules():
    class Mixing(jaxra.Baseline):
        def power(self, ue):
            return ue.attempt * ue.luck

    with jax.numpy_dtype_promotion("strict"), pytest.raises(ValueError, match="promotion"):
        jaxra.build_cell(Mixing())

"""The differentiable surrogate of `simulate`, and the cases that it refuses."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxra.backend import compiling, draws, forms
from jaxra.engine import steady
from jaxra.engine.pure import build_cell, check_subjects
from jaxra.errors import InputError
from jaxra.model.cell import Cell
from jaxra.model.rules import Protocol
from jaxra.model.scenario import Scenario
from jaxra.model.views import UE, Heard
from jaxra.parameters import check_number

MAX_CONTENDERS = 400
DEFAULT_SAMPLES = 2**16
DEFAULT_SOFTNESS = 0.02


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Surrogate:
    """A pure function from a protocol to its smooth steady-state metrics. It is a pytree too."""

    cell: Cell
    design: steady.Design
    softness: float = dataclasses.field(metadata={"static": True})

    @compiling.usual_promotion()
    def __call__(self, protocol: Protocol, key: Array | None = None) -> steady.SteadyState:
        """The key picks the sample of pilots. With a fixed key the metrics are smooth in the parameters."""
        seed = draws.from_integers(0) if key is None else draws.from_key(key)
        return forms.for_each_platform(
            lambda: _solve(seed, protocol, self.cell, self.design, softness=self.softness)
        )


_solve = jax.jit(steady.solve, static_argnames="softness")


def make_surrogate(
    protocol: Protocol,
    scenario: Scenario | None = None,
    *,
    num_samples: int = DEFAULT_SAMPLES,
    softness: float = DEFAULT_SOFTNESS,
) -> Surrogate:
    """Build `surrogate(protocol, key=None)`, for `jax.grad` with a loss of your own.

    It returns `failure_probability`, `mean_attempts`, `contenders_per_pilot`, `mean_power`, `energy`,
    `worst_ring_failure` and `failure_by_ring`, with the retry loop and the neighbours' power in them.

    Args:
        num_samples: sampled contenders. The sampling error falls as their square root.
        softness: the relative width of the sigmoid that stands for `heard.above`.
    """
    scenario = check_subjects(protocol, scenario)
    num_samples = check_number("num_samples", num_samples, 2**12, 2**22, whole=True)
    softness = check_number("softness", softness, 1e-4, 1)
    check_scenario(scenario)
    check_protocol(protocol)
    cell = build_cell(protocol, scenario)
    _check_rules(protocol, cell)
    design = steady.design(scenario, cell, _most_contenders(scenario), num_samples)
    return Surrogate(cell, jax.device_put(design), softness)


def check_scenario(scenario: Scenario) -> None:
    if scenario.channel != "rayleigh":
        raise InputError(f"channel={scenario.channel} cannot be tuned: the surrogate needs channel=rayleigh")
    if scenario.estimator == "ml":
        raise InputError("estimator=ml cannot be tuned: its search has no gradient")
    if not scenario.is_steady:
        raise InputError(
            "burst_blocks and num_ues_per_block cannot be tuned for: the surrogate is a steady state"
        )
    if not 0 < _most_contenders(scenario) <= MAX_CONTENDERS:
        raise InputError(
            "tuning needs num_ues × activation_probability × max_attempts / num_pilots above 0 and at most "
            f"{MAX_CONTENDERS}, got {_most_contenders(scenario):g}"
        )


def check_protocol(protocol: Protocol) -> None:
    if type(protocol).initial_state is not Protocol.initial_state:
        raise InputError(f"protocol {protocol.name} cannot be tuned: the surrogate has no state at the BS")
    if type(protocol).admit is not Protocol.admit:
        raise InputError(f"protocol {protocol.name} cannot be tuned: the surrogate has only the usual step 3")


def _check_rules(protocol: Protocol, cell: Cell) -> None:
    def rules(x: Array) -> Array:
        ue = UE(x, x, cell.num_pilots, cell.num_antennas, None, cell.tables, None)
        protocol.power(ue)
        return jnp.asarray(protocol.repeat(ue, Heard(x, x, x, DEFAULT_SOFTNESS)))

    chance = jax.eval_shape(rules, jax.ShapeDtypeStruct((2,), jnp.float32))
    if chance.ndim and chance.dtype == bool:
        raise InputError(
            f"protocol {protocol.name} cannot be tuned: a plain comparison has no gradient, "
            "so write heard.above(a, b) for a > b in its repeat rule"
        )


def _most_contenders(scenario: Scenario) -> float:
    return scenario.num_ues * scenario.activation_probability * scenario.max_attempts / scenario.num_pilots

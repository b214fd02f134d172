"""The differentiable surrogate of `simulate`, and the cases that it does not cover."""

import dataclasses
from collections.abc import Container

import jax
import jax.numpy as jnp
from jax import Array

from jaxra.backend import compiling, draws, forms, tracing
from jaxra.engine import preparation, surrogate
from jaxra.engine.checks import checked_setting, prepare
from jaxra.errors import InputError
from jaxra.model.cell import Cell
from jaxra.model.declarations import GROUPS, names_in
from jaxra.model.scenario import Scenario
from jaxra.parameters import check_number
from jaxra.rules.protocol import Protocol, overrides
from jaxra.rules.views import UE, Heard

MAX_CONTENDERS = 400
MAX_ATTEMPT_NUMBERS = 32
DEFAULT_SAMPLES = 2**16
DEFAULT_SOFTNESS = 0.02
METRICS = (*surrogate.SteadyState._fields[:-1], "worst_decile_failure")
"""The scalar metrics that the surrogate gives."""
_RULES_LEFT_OUT = ("initial_state", "admit", "hold_back", "choose_pilot", "choose_wait", "initial_memory")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Surrogate:
    """A pure function from a protocol to its smooth steady-state metrics. It is a pytree too."""

    cell: Cell
    design: surrogate.Design
    softness: float = dataclasses.field(metadata={"static": True})
    follows_mean: bool = dataclasses.field(default=False, metadata={"static": True})
    """Whether the neighbours send at the steady state's own mean power."""
    origin: preparation.Origin | None = dataclasses.field(default=None, metadata={"static": True})

    def __repr__(self) -> str:
        return (
            f"Surrogate(softness={self.softness}), which takes a protocol and gives {', '.join(METRICS[:-1])}"
        )

    def __call__(self, protocol: Protocol, key: Array | None = None) -> surrogate.SteadyState:
        """The smooth metrics of a protocol. The key picks the sample of pilots.

        If the rules read `ue.attempt`, they also have small steps, and the gradient is right on average.
        """
        metrics = self.metrics(protocol, key)
        return surrogate.SteadyState(*(metrics[name] for name in surrogate.SteadyState._fields))

    @compiling.usual_promotion()
    def metrics(self, protocol: Protocol, key: Array | None = None) -> dict[str, Array]:
        """The metrics by name, with `failure_by_decile`, `worst_decile_failure` and `neighbour_level` too."""
        seed = draws.from_integers(0) if key is None else draws.from_key(key)
        cell = self.cell if self.origin is None else self.origin.cell_for(protocol, self.cell)
        return forms.for_each_platform(
            lambda: _solve(
                seed, protocol, cell, self.design, softness=self.softness, follows_mean=self.follows_mean
            )
        )


_solve = jax.jit(surrogate.solve, static_argnames=("softness", "follows_mean"))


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
    protocol, scenario = checked_setting(protocol, scenario)
    num_samples = check_number("num_samples", num_samples, 2**12, 2**22, whole=True)
    softness = check_number("softness", softness, 1e-4, 1)
    if not (reason := _in_setting(protocol, scenario)):
        protocol, cell = prepare(protocol, scenario)
        reason = _in_rules(protocol, scenario, cell)
    if reason:
        raise InputError(f"protocol {protocol.name} has no surrogate here, which does not cover {reason}")
    by_attempt = cell.may_read("attempt")
    design = surrogate.design(scenario, cell, _most_contenders(scenario), num_samples, by_attempt=by_attempt)
    follows_mean = scenario.neighbour_power == "mean" and overrides(protocol, "power")
    return Surrogate(
        cell, jax.device_put(design), softness, follows_mean, preparation.Origin.of(protocol, scenario, cell)
    )


def obstacle(
    protocol: Protocol, scenario: Scenario, *, strict: bool, tuned: Container[str] = ()
) -> str | None:
    """What keeps the surrogate from giving true gradients in the `tuned` parameters, if anything does."""
    if reason := _in_setting(protocol, scenario):
        return reason
    protocol, cell = prepare(protocol, scenario)
    origin = preparation.Origin.of(protocol, scenario, cell)
    for name in origin.host_parameters() if origin else ():
        if name in tuned:
            return f"{name}, which acts through NumPy in prepare"
    return _in_rules(protocol, scenario, cell, strict=strict)


def blurs_a_ring(scenario: Scenario) -> bool:
    """Whether a ring holds fewer UEs than lie between two of the surrogate's ranks."""
    return scenario.network.smallest_ring_share() < surrogate.RANK_STEP


def _in_setting(protocol: Protocol, scenario: Scenario) -> str | None:
    if protocol._has_sides:
        return "a mix of protocols"
    if reason := scenario.network.surrogate_obstacle(protocol):
        return reason
    reasons = (*scenario.traffic.idle_settings(), *scenario.access.idle_settings())
    acting = scenario.given().difference(*(names for names, _ in reasons))
    for name in names_in(*(group for group in GROUPS if not group.in_surrogate)):
        if name in acting:
            return name
    if not 0 < _most_contenders(scenario) <= MAX_CONTENDERS:
        return f"num_ues at which a pilot may hold no contenders, or more than {MAX_CONTENDERS}"
    return next((f"the {rule} rule" for rule in _RULES_LEFT_OUT if overrides(protocol, rule)), None)


def _in_rules(protocol: Protocol, scenario: Scenario, cell: Cell, *, strict: bool = False) -> str | None:
    """What the surrogate cannot follow in the rules. If `strict`, any plain comparison counts."""
    reads = set(cell.rules.inputs if cell.rules else ())
    for name in sorted(reads & {"waited", "access_class", "age", "queued", "block"}):
        return f"rules that read ue.{name}"
    if "attempt" in reads and scenario.max_attempts > MAX_ATTEMPT_NUMBERS:
        return f"rules that read ue.attempt, with max_attempts above {MAX_ATTEMPT_NUMBERS}"

    def rules(protocol: Protocol, x: Array) -> tuple[Array, Array]:
        fixed = jnp.ones(2)
        ue = UE(
            gain=fixed,
            luck=fixed,
            num_pilots=cell.num_pilots,
            num_antennas=cell.num_antennas,
            broadcast=None,
            tables=cell.tables,
            _attempt=fixed.astype(jnp.int32),
        )
        chance = protocol.repeat(ue, Heard(x, x, x, DEFAULT_SOFTNESS))
        return jnp.asarray(protocol.power(ue)), jnp.asarray(chance)

    chance = jax.eval_shape(rules, protocol, jnp.ones(2))[1]
    if (chance.ndim and chance.dtype == bool) or (strict and tracing.compares(rules, protocol, jnp.ones(2))):
        return "a plain comparison (write heard.above(a, b) for a > b)"
    return None


def _most_contenders(scenario: Scenario) -> float:
    return scenario.num_ues * scenario.activation_probability * scenario.max_attempts / scenario.num_pilots

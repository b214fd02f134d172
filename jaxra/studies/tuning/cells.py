"""`settle`: the hard simulator's gradient, for a user's own optimiser."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxra.arrays import UserTree
from jaxra.backend import tracing
from jaxra.engine.checks import checked_setting, entry_point
from jaxra.errors import InputError, warn
from jaxra.model.scenario import Scenario
from jaxra.parameters import check_number, specs
from jaxra.results.result import check_measured
from jaxra.rules import fields
from jaxra.rules.protocol import Protocol
from jaxra.run.job import RunOptions
from jaxra.run.settled import SteadyTrials
from jaxra.studies.tuning import perturbing, problem
from jaxra.studies.tuning.objectives import Goal, Objective, weights_of
from jaxra.studies.tuning.perturbing import MetricHistory, Perturber
from jaxra.studies.tuning.space import real_parameters, space_of

_MOST_PAIRS = 1024
_MOST_BLOCKS = 100_000
OwnProtocol = TypeVar("OwnProtocol", bound=Protocol)


@dataclasses.dataclass(frozen=True, repr=False)
class SettledCells:
    """A few cells of the hard simulator in their steady state, from `settle`. No call changes them."""

    _perturber: Perturber
    _goal: Goal
    _loads: Sequence[SteadyTrials]
    _readings: MetricHistory = perturbing.NO_HISTORY

    def gradient(self, protocol: OwnProtocol) -> tuple[OwnProtocol, "SettledCells"]:
        """Estimate the objective's gradient, and run the cells on under `protocol` meanwhile.

        The estimate is noisy, so follow it in small steps, as Adam does. A value past one of the `bounds`
        counts as that bound, and gets no slope that leads further out. The call compiles its own program, and
        cannot be made under `jax.jit`.

        Returns:
            The gradient, as a protocol that holds the slope in each parameter; and the next cells.
        """
        perturber = self._perturber
        space = perturber.space
        if tracing.holds_tracers(protocol):
            raise InputError(
                "gradient runs its own compiled program, so call it outside jax.jit and jax.grad"
            )
        if not isinstance(protocol, Protocol) or _form(protocol) != _form(perturber.protocol):
            raise InputError(
                f"protocol must be the {perturber.protocol.name} that these cells settled under, with "
                "other values in its floats and arrays alone"
            )
        inside = protocol.replace(**_within_bounds(protocol))
        perturber = dataclasses.replace(perturber, protocol=inside)
        values = space.values_of(inside)
        pairs = perturber.pairs(values, self._loads[0].num_steps)
        loads, found = perturber.step(self._loads, values, pairs)
        readings = self._readings.after(found)
        slopes = perturber.slopes(pairs, perturbing.gaps(self._goal.objectives(readings.values)))
        leads_out = slopes * (space.values_of(protocol) - values) < 0
        gradient = jax.tree.map(np.zeros_like, protocol)
        vars(gradient).update(space.shaped(np.where(leads_out, 0, slopes)))
        next_cells = dataclasses.replace(self, _loads=loads, _readings=readings)
        return jax.tree.map(jnp.asarray, gradient), next_cells

    @property
    def start(self) -> Protocol:
        """The protocol that was given to `settle`, with arrays for its floats, as some optimisers need."""
        return jax.tree.map(jnp.asarray, self._perturber.protocol)

    @property
    def scales(self) -> Protocol:
        """Each parameter's `scale` in the protocol's shape, by which to multiply an optimiser's updates."""
        space = self._perturber.space
        of_slopes = dict(zip(space.owners, space.scale, strict=True))
        return self._filled(lambda name: of_slopes.get(name, 1.0))

    @property
    def bounds(self) -> tuple[Protocol, Protocol]:
        """The low and the high ends in the protocol's shape, for `optax.projections.projection_box`."""
        declared = specs(self._perturber.protocol)
        return (
            self._filled(lambda name: _rounded_toward(declared[name].low, np.inf)),
            self._filled(lambda name: _rounded_toward(declared[name].high, -np.inf)),
        )

    def _filled(self, number_of: Callable[[str], float]) -> Protocol:
        """The protocol's shape, in which all numbers of a parameter are the one for its name."""
        return jax.tree_util.tree_map_with_path(
            lambda path, leaf: jnp.full(np.shape(leaf), number_of(path[0].name), float),
            self._perturber.protocol,
        )

    @property
    def objective(self) -> float | None:
        """The objective as the last five calls of `gradient` saw it; None before the first."""
        return self._goal.objective(self._readings.recent) if self._readings.weights else None

    def __repr__(self) -> str:
        return f"SettledCells({self._perturber.protocol.name}, objective={self.objective})"


def _within_bounds(protocol: Protocol) -> dict[str, UserTree]:
    """The floats and arrays, clipped to their bounds."""
    declared = specs(protocol)
    ends = {name: (declared[name].low, declared[name].high) for name in fields.leaf_names(protocol)}
    return {
        name: jax.tree.map(functools.partial(_clipped, low=low, high=high), getattr(protocol, name))
        for name, (low, high) in ends.items()
    }


def _clipped(leaf: UserTree, *, low: float, high: float) -> UserTree:
    numbers = np.asarray(leaf)
    if numbers.dtype.kind != "f":
        return leaf
    return np.clip(numbers, _rounded_toward(low, np.inf), _rounded_toward(high, -np.inf))


def _rounded_toward(bound: float, inward: float) -> float:
    """The nearest 32-bit number that does not lie outside a bound, as that for 0.01 would."""
    rounded = np.float32(bound)
    is_outside = float(rounded) < bound if inward > 0 else float(rounded) > bound
    return float(np.nextafter(rounded, np.float32(inward)) if is_outside else rounded)


def _form(protocol: Protocol) -> tuple[object, ...]:
    leaves, structure = jax.tree.flatten(protocol)
    return type(protocol), structure, *map(np.shape, leaves)


@entry_point
def settle(
    protocol: Protocol,
    scenario: Scenario | None = None,
    *,
    params: Sequence[str] | None = None,
    objective: Objective = "failure",
    loads: Iterable[int] | None = None,
    num_pairs: int | None = None,
    spread: float = perturbing.SPREAD,
    num_blocks: int | None = None,
    warmup_blocks: int | None = None,
    seed: int = 0,
) -> SettledCells:
    """Warm up cells of the hard simulator, whose `gradient` then serves any optax optimiser.

    Nothing in the rules need be smooth. The cells need a steady load, with no persistent devices and no
    barring controller.

    Args:
        params: the protocol's floats and arrays to differentiate in; by default all. The others get 0.
        objective: "failure", "attempts", "worst_ring", "worst_decile", "energy", "delay", or a mapping of
            these to weights.
        loads: values of `num_ues` to average the objective over; by default the scenario's.
        num_pairs: pairs of mirrored candidates behind each estimate; by default four, or eight for five to
            eight numbers. If they are enough for all directions, each candidate keeps its own cells.
        spread: how far a candidate lies from the protocol, in each parameter's `scale`. Past ten numbers it
            shrinks as the root of their count.
        num_blocks: blocks that each candidate is measured for, rounded up to a multiple of 40. By default
            they are twice the time that a failing UE spends in the cell.
        warmup_blocks: blocks that it runs before those. By default they are none if it keeps its cells, and
            else the warm-up of `simulate`. Fewer are quicker, and miss slow effects such as that on ω̄.

    Examples:
        >>> cells = jaxra.settle(jaxra.SUCRe())
        >>> gradient, cells = cells.gradient(jaxra.SUCRe())
        >>> bool(gradient.bias > 0)
        True
    """
    protocol, scenario = checked_setting(protocol, scenario)
    protocol = protocol.replace()
    scenarios = problem.at_loads(scenario, loads)
    goal = Goal(weights_of(objective, scenario), {})
    check_measured(goal.metrics, scenario, protocol)
    if obstacle := perturbing.obstacle(scenario, goal.metrics):
        raise InputError(f"settle cannot take {obstacle}; use tune, which then searches by evolution")
    space = space_of(protocol, scenario, params, {})
    for name in space.starts.keys() - real_parameters(protocol):
        raise InputError(f"settle needs floats or arrays of the protocol, which {name} is not; tune takes it")
    space, notes = problem.without_idle(space, protocol, scenarios[0], {}, named=params is not None)
    # The user's optimiser knows nothing of the tuner's own bounds.
    low, high = np.transpose(
        [(specs(protocol)[name].low, specs(protocol)[name].high) for name in space.owners]
    )

    if num_pairs is None:
        num_pairs = perturbing.usual_pairs(space.start.size)

    def blocks(name: str, value: int | None, least: int) -> int | None:
        return None if value is None else check_number(name, value, least, _MOST_BLOCKS, whole=True)

    perturber = Perturber(
        protocol=protocol,
        scenarios=scenarios,
        space=dataclasses.replace(space, low=low, high=high),
        metrics=goal.metrics,
        seed=RunOptions(seed=seed).seed,
        num_pairs=check_number("num_pairs", num_pairs, 1, _MOST_PAIRS, whole=True),
        spread=check_number("spread", spread, 1e-3, 10),
        num_blocks=blocks("num_blocks", num_blocks, 1),
        warmup_blocks=blocks("warmup_blocks", warmup_blocks, 0),
    )
    warn(*notes)
    return SettledCells(perturber, goal, perturber.warmed_up(perturber.empty_cells(perturber.plans())))

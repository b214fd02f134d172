"""`settle`: the hard simulator's gradient, for a user's own optimiser."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeVar

import jax
import numpy as np

from jaxra.backend import tracing
from jaxra.engine.checks import check_arguments, keyword_homes
from jaxra.errors import InputError, warn
from jaxra.parameters import check_number, redirect_keywords, specs
from jaxra.rules.protocol import Protocol
from jaxra.run.job import Settings
from jaxra.run.settled import Settled
from jaxra.scenario import Scenario
from jaxra.tuning import perturbing, problem
from jaxra.tuning.objectives import Goal, check_measured, weights_of
from jaxra.tuning.perturbing import Perturber, Readings
from jaxra.tuning.space import real_parameters, space_of

_MOST_PAIRS = 1024
_MOST_BLOCKS = 100_000
OwnProtocol = TypeVar("OwnProtocol", bound=Protocol)


@dataclasses.dataclass(frozen=True, repr=False)
class SettledCells:
    """A few cells of the hard simulator in their steady state, from `settle`. No call changes them."""

    _perturber: Perturber
    _goal: Goal
    _loads: Sequence[Settled]
    _readings: Readings = perturbing.NOTHING_READ

    def gradient(self, protocol: OwnProtocol) -> tuple[OwnProtocol, "SettledCells"]:
        """Estimate the objective's gradient, and run the cells on under `protocol` meanwhile.

        The estimate is noisy, so follow it in small steps, as Adam does. It compiles its own program, and
        cannot be called under `jax.jit`.

        Returns:
            The gradient, as a protocol that holds the slope in each parameter; and the next cells.
        """
        perturber = self._perturber
        space = perturber.space
        if tracing.holds_tracers(protocol):
            raise InputError(
                "gradient runs its own compiled program, so call it outside jax.jit and jax.grad"
            )
        checked = protocol.replace() if isinstance(protocol, Protocol) else None
        if checked is None or _form(checked) != _form(perturber.protocol):
            raise InputError(
                f"protocol must be the {perturber.protocol.name} that these cells settled under, with "
                "other values in its floats and arrays alone"
            )
        perturber = dataclasses.replace(perturber, protocol=checked)
        values = space.values_of(checked)
        pairs = perturber.pairs(values, self._loads[0].num_steps)
        loads, found = perturber.step(self._loads, values, pairs)
        readings = self._readings.after(found)
        slopes = perturbing.slopes(pairs, perturbing.gaps(self._goal.objectives(readings.values)))
        gradient = jax.tree.map(np.zeros_like, protocol)
        vars(gradient).update(space.shaped(slopes))
        return gradient, dataclasses.replace(self, _loads=loads, _readings=readings)

    @property
    def objective(self) -> float | None:
        """The objective as the last five calls of `gradient` saw it; None before the first."""
        return self._goal.objective(self._readings.recent) if self._readings.weights else None

    def __repr__(self) -> str:
        return f"SettledCells({self._perturber.protocol.name}, objective={self.objective})"


def _form(protocol: Protocol) -> tuple[object, ...]:
    leaves, structure = jax.tree.flatten(protocol)
    return type(protocol), structure, *map(np.shape, leaves)


@redirect_keywords(keyword_homes)
def settle(
    protocol: Protocol,
    scenario: Scenario | None = None,
    *,
    params: Sequence[str] | None = None,
    objective: str | Mapping[str, float] = "failure",
    loads: Iterable[int] | None = None,
    num_pairs: int = perturbing.NUM_PAIRS,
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
        num_pairs: pairs of mirrored candidates behind each estimate.
        spread: how far a candidate lies from the protocol, in each parameter's `scale`. Past ten numbers it
            shrinks as the root of their count.
        num_blocks: blocks that each candidate is measured for, rounded up to a multiple of 40. By default
            they are twice the time that a failing UE spends in the cell.
        warmup_blocks: blocks that it runs before those. More of them make the estimate truer and noisier.

    Examples:
        >>> cells = jaxra.settle(jaxra.SUCRe())
        >>> gradient, cells = cells.gradient(jaxra.SUCRe())
        >>> gradient.bias > 0
        True
    """
    scenario = check_arguments(protocol, scenario)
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

    def blocks(name: str, value: int | None, least: int) -> int | None:
        return None if value is None else check_number(name, value, least, _MOST_BLOCKS, whole=True)

    perturber = Perturber(
        protocol=protocol,
        scenarios=scenarios,
        space=dataclasses.replace(space, low=low, high=high),
        metrics=goal.metrics,
        seed=Settings(seed=seed).seed,
        num_pairs=check_number("num_pairs", num_pairs, 1, _MOST_PAIRS, whole=True),
        spread=check_number("spread", spread, 1e-3, 10),
        num_blocks=blocks("num_blocks", num_blocks, 1),
        warmup_blocks=blocks("warmup_blocks", warmup_blocks, 0),
    )
    for note in notes:
        warn(note)
    return SettledCells(perturber, goal, perturber.warmed_up(perturber.empty_cells(perturber.plans())))

"""The parameters that a tuning moves, as one vector."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence

import jax
import numpy as np

from jaxra.arrays import UserTree
from jaxra.errors import InputError
from jaxra.model.scenario import Scenario, Setting
from jaxra.parameters import Spec, check_names, check_number, listed_names, specs
from jaxra.protocols.mixed import of_other_side
from jaxra.rules import fields
from jaxra.rules.protocol import Protocol
from jaxra.studies.tuning.search.box import Box

_REACH_OF_A_COUNT = 8
"""The high end of a whole number with no declared range, as a multiple of its start."""
REACH_OF_A_FLOAT = 100
"""The range of a float with no bound, in scales beyond its default and its start."""


@dataclasses.dataclass(frozen=True)
class Space:
    """The tuned parameters as one vector. Its arrays are [numbers], with an array's in row-major order."""

    starts: dict[str, UserTree]
    of_scenario: frozenset[str]
    low: np.ndarray
    high: np.ndarray
    scale: np.ndarray
    default: np.ndarray
    """The declared default of a number, or else its start."""

    @functools.cached_property
    def box(self) -> Box:
        """The range as a search sees it."""
        reach = REACH_OF_A_FLOAT * self.scale
        ends = np.stack([self.start, self.inside(self.default)])
        high = np.where(np.isfinite(self.high), self.high, ends.max(axis=0) + reach)
        return Box(
            start=self.start,
            default=self.default,
            low=np.where(np.isfinite(self.low), self.low, ends.min(axis=0) - reach),
            high=high,
            scale=self.scale,
            is_real=self.is_real,
            top_rung=np.where(self._counts_attempts, ends.max(axis=0), high),
        )

    @property
    def typical(self) -> np.ndarray:
        """A setting whose sizes suit most others: near the start, and with the usual attempts."""
        middle = (self.inside(self.start - self.scale) + self.inside(self.start + self.scale)) / 2
        wholes = np.where(self._counts_attempts, self.box.top_rung, self.start)
        return np.where(self.is_real, middle, wholes)

    @property
    def _counts_attempts(self) -> np.ndarray:
        """Whether each number limits the attempts, so that its values above the usual are dear to try."""
        return np.isin(self.owners, [*self.of_scenario & {"max_attempts"}, "other_max_attempts"])

    @functools.cached_property
    def start(self) -> np.ndarray:
        return _flat(list(self.starts.values()))

    @functools.cached_property
    def owners(self) -> np.ndarray:
        """The parameter that each number belongs to."""
        return np.repeat(list(self.starts), [_flat(start).size for start in self.starts.values()])

    @property
    def wholes(self) -> list[str]:
        """The parameters that are whole numbers."""
        return [name for name, start in self.starts.items() if isinstance(start, int)]

    @property
    def is_real(self) -> np.ndarray:
        return ~np.isin(self.owners, self.wholes)

    def of_reals(self, values: np.ndarray) -> "Space":
        """The space of the floats and arrays alone, which starts at these values."""
        starts = {name: value for name, value in self.named(values).items() if name not in self.wholes}
        ends = (each[self.is_real] for each in (self.low, self.high, self.scale, self.default))
        return Space(starts, self.of_scenario.intersection(starts), *ends)

    def values_of(self, protocol: Protocol) -> np.ndarray:
        return _flat([getattr(protocol, name) for name in self.starts])

    def inside(self, values: np.ndarray) -> np.ndarray:
        return np.clip(values, self.low, self.high)

    def named(self, values: np.ndarray) -> dict[str, UserTree]:
        return self.shaped(self.inside(values))

    def shaped(self, numbers: np.ndarray) -> dict[str, UserTree]:
        """Any numbers, such as slopes, in the parameters' own shapes and types."""
        leaves, structure = jax.tree.flatten(list(self.starts.values()))
        parts = np.split(numbers, np.cumsum([np.size(leaf) for leaf in leaves])[:-1])
        shaped = [
            type(leaf)(part.item())
            if isinstance(leaf, float | int)
            else part.reshape(leaf.shape).astype(leaf.dtype)
            for leaf, part in zip(leaves, parts, strict=True)
        ]
        return dict(zip(self.starts, jax.tree.unflatten(structure, shaped), strict=True))

    def setting_at(self, values: np.ndarray, protocol: Protocol, scenario: Scenario) -> Setting:
        return Setting(protocol, scenario).replace(**self.named(values))


def _flat(tree: UserTree) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)]).astype(float)


def space_of(
    protocol: Protocol,
    scenario: Scenario,
    names: Sequence[str] | None,
    bounds: Mapping[str, tuple[float, float]],
) -> Space:
    """The named parameters, or all of the protocol's floats and arrays, with `bounds` as their ranges."""
    setting = Setting(protocol, scenario)
    known = setting.specs
    names = listed_names("params", usual_parameters(protocol) if names is None else names)
    check_names(names, known, f"protocol {protocol.name}")
    values = setting.values(names)
    of_scenario = frozenset(setting.of_scenario(values))
    for name in names:
        spec = known[name]
        is_whole = spec.kind is int and spec.tunable and (name not in of_scenario or spec.search is not None)
        if not (_is_real(spec, values[name]) or (is_whole and values[name] is not None)):
            unset = values[name] is None and (is_whole or (spec.tunable and spec.kind is float))
            hint = " until it has a value to start from" if unset else "; sweep it"
            raise InputError(f"the parameter {name} cannot be tuned{hint}")
    if not names:
        example = min(real_parameters(protocol), default="barring_factor")
        raise InputError(
            f"protocol {protocol.name} has no parameter that can be tuned unasked; "
            f"name one in params, such as {example}"
        )
    check_names(bounds, names, "bounds: this tuning")
    rows = [_range(name, known[name], _flat(values[name]), bounds.get(name)) for name in names]
    low, high, scale = np.repeat(rows, [_flat(values[name]).size for name in names], axis=0).T
    declared = fields.defaults(scenario) | fields.defaults(protocol)
    defaults = [
        declared[name] if _are_numbers(declared.get(name), values[name]) else values[name] for name in names
    ]
    return Space(
        starts=values,
        of_scenario=of_scenario,
        low=low,
        high=high,
        scale=scale,
        default=_flat(defaults),
    )


def _are_numbers(*values: UserTree) -> bool:
    return all(isinstance(value, float | int) for value in values)


def usual_parameters(protocol: Protocol) -> list[str]:
    """The parameters that are tuned unless others are named. A mix's other side stays as it is."""
    return [name for name in real_parameters(protocol) if name not in of_other_side(protocol)]


def real_parameters(protocol: Protocol) -> list[str]:
    """The protocol's floats and arrays that can be tuned."""
    return [name for name, spec in specs(protocol).items() if _is_real(spec, getattr(protocol, name))]


def _is_real(spec: Spec, value: UserTree) -> bool:
    real_arrays = fields.holds_arrays(value) and all(
        np.asarray(leaf).dtype.kind == "f" for leaf in jax.tree.leaves(value)
    )
    return spec.tunable and value is not None and (spec.kind is float or (spec.kind is None and real_arrays))


def _range(
    name: str, spec: Spec, start: np.ndarray, bounds: Sequence[float] | None
) -> tuple[float, float, float]:
    """The low end, the high end and the scale, which all numbers of one parameter share."""
    low = spec.low
    high = spec.high
    least = start.min()
    most = start.max()
    if bounds is not None:
        if np.shape(bounds) != (2,):
            raise InputError(f"the bounds of {name} must be a low and a high value, got {bounds!r}")
        whole = spec.kind is int
        low, high = (check_number(f"a bound of {name}", end, low, high, whole=whole) for end in bounds)
        if not low <= least <= most <= high or low == high:
            outside = least if least < low else most
            raise InputError(f"the bounds of {name}, {low:g} to {high:g}, must hold its start, {outside:g}")
    elif spec.search is not None:
        low = max(min(spec.search[0], least), low)
        high = min(max(spec.search[1], most), high)
    elif spec.kind is int:  # most likely a count
        low = min(least, 1) if math.isinf(low) else low
        high = min(high, _REACH_OF_A_COUNT * max(most, 1))
    size = np.sqrt(np.mean(start**2))
    return (
        low,
        high,
        min(spec.scale or (2 * (size or 5) if spec.kind is float else max(2 * size, 1)), high - low),
    )

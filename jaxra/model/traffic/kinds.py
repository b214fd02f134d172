"""The kinds of traffic: a steady load, a burst, loads that follow a list, and a background below them."""

import abc
import dataclasses
import os
import re
from collections.abc import Callable, Iterable
from typing import ClassVar

import numpy as np
from jax import Array
from scipy import special

from jaxra.backend import draws
from jaxra.errors import InputError
from jaxra.io.traces import LogFormat, MeanTrace, TimeLog, Trace, read_by_block
from jaxra.model.declarations import MAX_PROFILE_BLOCKS, MAX_UES, Parameters
from jaxra.model.traffic import arrivals
from jaxra.parameters import Reasons, check_number

Call = Callable[..., Array]
"""A way to run a function: compiled by the caller's own means, or as a part of the caller's trace."""
_LEAST_PACKET_CHANCE = 1e-6
"""The longest gap between two packets must fit the clock."""
_MOST_BURST_UES = 2**31 - 1
"""The most UEs in a burst, which are counted in 32 bits."""
_POISSON_CHANCE = 2.0**-20
"""A binomial with this chance has the variance of a Poisson law to within a millionth."""


@dataclasses.dataclass(frozen=True)
class Traffic(abc.ABC):
    """When UEs arrive. A kind sets the class attributes that differ, and joins KINDS."""

    given: Parameters

    chosen_by: ClassVar[str] = ""
    """The parameter whose presence picks this kind."""
    is_steady: ClassVar[bool] = False
    never_ends: ClassVar[bool] = False
    """Whether UEs go on arriving for as long as the run lasts."""
    has_pool: ClassVar[bool] = False
    """Whether UEs come from a pool of K0, which also has arrivals before the first measured block."""
    reads_num_ues: ClassVar[bool] = False
    needs_warmup: ClassVar[bool] = False
    """Whether the measured blocks are meant to follow a long run of the same load."""

    @abc.abstractmethod
    def rates(self) -> np.ndarray:
        """The mean number of arrivals in each block; one value for a steady load."""

    @abc.abstractmethod
    def source(self, seed: draws.Seed, *, num_trials: int, chunk: int, call: Call) -> arrivals.ArrivalSource:
        """The arrivals of a batch, of which at most `chunk` for each cell are drawn at once."""

    def read_inputs(self) -> dict[str, object]:
        """The traffic's parameters that come as text or as a file, checked and in their own types."""
        return {}

    def check(self) -> None:
        if self.given.background_ues is not None:
            raise InputError("background_ues needs burst_blocks, arrivals_per_block or arrival_times_ms")

    def idle_settings(self) -> Reasons:
        yield ["burst_shape"], "without burst_blocks"
        unread = [] if self.reads_num_ues else ["num_ues"]
        unread += [] if self.has_pool else ["activation_probability", "finite_pool"]
        yield unread, f"under {self.chosen_by}"

    @property
    def pool_size(self) -> int | None:
        """The largest K0, if there is a pool."""
        return None

    @property
    def packet_chance(self) -> float:
        """The packets that one UE of a pool makes in a block, on average."""
        return self.given.activation_probability

    @property
    def num_devices(self) -> int:
        """The devices in each cell, if they stay; else 0."""
        return 0

    @property
    def has_finite_pool(self) -> bool:
        return self.has_pool and self.given.finite_pool

    @property
    def ues_to_clear(self) -> int | None:
        """The UEs of a cell, if a trial ends with its last UE and not with the load."""
        return None

    @property
    def foreground_ues(self) -> int | None:
        """The UEs of a burst, or of a trace on a background, which a run must see to their end."""
        return self.ues_to_clear

    @property
    def size_parameter(self) -> str:
        """What a user would lower to make the load lighter."""
        if self.is_steady:
            return "num_ues × activation_probability"
        return "num_ues" if self.reads_num_ues else self.chosen_by

    @property
    def known_rate(self) -> float | None:
        """The mean arrivals in every block, if nothing that happens in the cell can change it."""
        return None

    def typical_rate(self) -> float:
        """Σ r² / Σ r over the blocks' rates r: the rate that an arriving UE meets on average."""
        rates = self.rates()
        return float(rates[0] if rates.size == 1 else rates @ rates / max(rates.sum(), 1e-300))


class Steady(Traffic):
    """Binomial(K0, Pa) UEs arrive in every block."""

    is_steady = True
    never_ends = True
    needs_warmup = True
    has_pool = True
    reads_num_ues = True

    def rates(self) -> np.ndarray:
        return np.array([self.given.num_ues * self.packet_chance])

    def source(self, seed: draws.Seed, *, num_trials: int, chunk: int, call: Call) -> arrivals.SteadySource:
        num_ues = np.array([self.given.num_ues], float)
        return arrivals.SteadySource(arrivals.Pool(num_ues, np.float64(self.given.activation_probability)))

    @property
    def pool_size(self) -> int:
        return self.given.num_ues

    @property
    def known_rate(self) -> float | None:
        return None if self.given.finite_pool else self.typical_rate()


class Persistent(Steady):
    """K0 devices stay, and each makes a packet in a block with the chance Pa, or once in a period."""

    chosen_by = "persistent"

    def read_inputs(self) -> dict[str, object]:
        given = self.given
        follows_rows = given.each_row_once and given.num_ues == Parameters.num_ues
        return {"num_ues": len(given.population)} if follows_rows and given.population is not None else {}

    def check(self) -> None:
        super().check()
        if self.packet_chance < _LEAST_PACKET_CHANCE:
            raise InputError(
                f"persistent needs an activation_probability of at least {_LEAST_PACKET_CHANCE:g}"
            )
        if not self.given.each_row_once:
            return
        if (population := self.given.population) is None:
            raise InputError("each_row_once needs a population, whose rows are the devices")
        if self.given.num_ues != len(population):
            raise InputError(
                f"each_row_once makes {len(population)} devices of the population's rows, but num_ues is "
                f"{self.given.num_ues}"
            )
        if "weight" in population.columns:
            raise InputError("each_row_once draws no rows, so its population can have no weight")

    def idle_settings(self) -> Reasons:
        yield ["burst_shape"], "without burst_blocks"
        yield ["finite_pool"], "on persistent devices, which are a finite pool in any case"
        if self.given.period_blocks is not None:
            yield ["activation_probability"], "with period_blocks"

    @property
    def packet_chance(self) -> float:
        period = self.given.period_blocks
        return self.given.activation_probability if period is None else 1 / period

    def source(self, seed: draws.Seed, *, num_trials: int, chunk: int, call: Call) -> arrivals.Listed:  # type: ignore[override]
        """The devices themselves, which all come in the first block."""
        return arrivals.Listed(np.array([self.given.num_ues], np.int32))

    @property
    def num_devices(self) -> int:
        return self.given.num_ues

    @property
    def has_finite_pool(self) -> bool:
        return False

    @property
    def size_parameter(self) -> str:
        return "num_ues × queue_length"

    @property
    def known_rate(self) -> None:
        return None


class Burst(Traffic):
    """All UEs arrive once, at times that are Beta(3, 4) or uniform: the traffic models of 3GPP TR 37.868."""

    chosen_by = "burst_blocks"
    reads_num_ues = True

    def rates(self) -> np.ndarray:
        return self.given.num_ues * self._shares()

    def source(self, seed: draws.Seed, *, num_trials: int, chunk: int, call: Call) -> arrivals.Drawn:
        edges = draws.weight_edges(self._shares())
        num_ues = np.int32(self.given.num_ues)
        return arrivals.Drawn(
            call(arrivals.draw_burst, seed, edges, num_ues, num_trials=num_trials, chunk=chunk)
        )

    def check(self) -> None:
        if self.given.num_ues > _MOST_BURST_UES:
            raise InputError(
                f"num_ues of a burst must be at most {_MOST_BURST_UES}, got {self.given.num_ues}"
            )

    def idle_settings(self) -> Reasons:
        yield ["activation_probability", "finite_pool"], "on the arrivals of a burst"

    @property
    def ues_to_clear(self) -> int:
        return self.given.num_ues

    def _shares(self) -> np.ndarray:
        assert self.given.burst_blocks is not None
        edges = np.linspace(0, 1, self.given.burst_blocks + 1)
        return np.diff(special.betainc(3, 4, edges) if self.given.burst_shape == "beta" else edges)


class Profile(Traffic):
    """Binomial(K0, Pa) UEs arrive in a block, with a K0 for each block."""

    chosen_by = "num_ues_per_block"
    has_pool = True

    def read_inputs(self) -> dict[str, object]:
        return {"num_ues_per_block": _read_profile(self.given.num_ues_per_block)}

    def rates(self) -> np.ndarray:
        return self._num_ues() * self.given.activation_probability

    def source(self, seed: draws.Seed, *, num_trials: int, chunk: int, call: Call) -> arrivals.ChangingPool:
        return arrivals.ChangingPool(self._num_ues(), np.float64(self.given.activation_probability))

    @property
    def pool_size(self) -> int:
        return int(self._num_ues().max())

    def _num_ues(self) -> np.ndarray:
        return np.array(self.given.num_ues_per_block, float)


class Traced(Traffic):
    """Every trial gets exactly the arrivals of a trace."""

    chosen_by = "arrivals_per_block"

    def read_inputs(self) -> dict[str, object]:
        trace: object = self.given.arrivals_per_block
        return {"arrivals_per_block": trace if isinstance(trace, Trace) else Trace(trace)}

    def rates(self) -> np.ndarray:
        return self._trace().counts.astype(float)

    def source(self, seed: draws.Seed, *, num_trials: int, chunk: int, call: Call) -> arrivals.Listed:
        return arrivals.Listed(self._trace().counts)

    def _trace(self) -> Trace:
        assert self.given.arrivals_per_block is not None
        return self.given.arrivals_per_block


class Logged(Traffic):
    """Every trial gets the UEs of a log of times, each in the block that holds its time."""

    chosen_by = "arrival_times_ms"

    def read_inputs(self) -> dict[str, object]:
        given: object = self.given.arrival_times_ms
        form = LogFormat(*(getattr(self.given, name) for name in LogFormat._fields))
        log = given if isinstance(given, TimeLog) else TimeLog(given, form)
        if log.form != form:
            log = TimeLog(log.source, form)
        log.counts(self.given.block_ms)  # it refuses a log that is too long
        return {"arrival_times_ms": log}

    def rates(self) -> np.ndarray:
        assert self.given.arrival_times_ms is not None
        return self.given.arrival_times_ms.counts(self.given.block_ms).astype(float)

    def source(self, seed: draws.Seed, *, num_trials: int, chunk: int, call: Call) -> arrivals.Listed:
        return arrivals.Listed(self.rates().astype(np.int32))


class MeanRates(Traffic):
    """A Poisson number of UEs arrives in a block, with a mean for each block."""

    chosen_by = "mean_arrivals_per_block"

    def read_inputs(self) -> dict[str, object]:
        means: object = self.given.mean_arrivals_per_block
        return {"mean_arrivals_per_block": means if isinstance(means, MeanTrace) else MeanTrace(means)}

    def rates(self) -> np.ndarray:
        assert self.given.mean_arrivals_per_block is not None
        return self.given.mean_arrivals_per_block.values

    def source(self, seed: draws.Seed, *, num_trials: int, chunk: int, call: Call) -> arrivals.ChangingPool:
        num_ues = np.round(self.rates() / _POISSON_CHANCE)
        return arrivals.ChangingPool(num_ues, np.float64(_POISSON_CHANCE), holds_first=False)


@dataclasses.dataclass(frozen=True)
class OnBackground(Traffic):
    """A burst or a trace on a steady load, which runs from the warm-up to the end of the run."""

    foreground: Burst | Traced | Logged

    never_ends = True
    needs_warmup = True

    def read_inputs(self) -> dict[str, object]:
        return self.foreground.read_inputs()

    @property
    def reads_num_ues(self) -> bool:  # type: ignore[override]
        return self.foreground.reads_num_ues

    def check(self) -> None:
        if isinstance(self.foreground, Burst):
            self.foreground.check()

    def idle_settings(self) -> Reasons:
        for names, reason in self.foreground.idle_settings():
            yield set(names) - {"activation_probability"}, reason

    @property
    def foreground_ues(self) -> int:
        return round(self.foreground.rates().sum())

    @property
    def size_parameter(self) -> str:
        return f"{self.foreground.size_parameter} or background_ues"

    def rates(self) -> np.ndarray:
        """The mean arrivals in each block of the default window, which is twice the foreground."""
        rates = self.foreground.rates()
        return np.pad(rates, (0, rates.size)) + self._background.typical_rate()

    def source(self, seed: draws.Seed, *, num_trials: int, chunk: int, call: Call) -> arrivals.Overlaid:
        return arrivals.Overlaid(
            self._background.source(seed, num_trials=num_trials, chunk=chunk, call=call),
            self.foreground.source(seed, num_trials=num_trials, chunk=chunk, call=call),
        )

    @property
    def _background(self) -> Steady:
        given = self.given
        assert given.background_ues is not None
        return Steady(
            Parameters(num_ues=given.background_ues, activation_probability=given.activation_probability)
        )


KINDS = (Persistent, Burst, Profile, Traced, Logged, MeanRates)
"""The kinds of traffic other than a steady load."""


def traffic_of(given: Parameters) -> Traffic:
    values = {kind: getattr(given, kind.chosen_by) for kind in KINDS}
    chosen = [kind for kind, value in values.items() if value is not None and value is not False]
    if len(chosen) > 1:
        raise InputError(f"give {chosen[0].chosen_by} or {chosen[1].chosen_by}, not both")
    traffic = chosen[0](given) if chosen else Steady(given)
    if given.background_ues is not None and isinstance(traffic, Burst | Traced | Logged):
        return OnBackground(given, foreground=traffic)
    return traffic


def _read_profile(profile: object) -> tuple[int, ...]:
    """A value for each block, from a list, a file, or text such as 5000x300,20000x300."""
    name = "num_ues_per_block"
    if isinstance(profile, os.PathLike) or (
        isinstance(profile, str) and not re.fullmatch(r"[-+\d\s.,xeE]*", profile)
    ):
        profile = read_by_block(profile, "num_ues", parameter=name, most=MAX_UES, whole=True)
    if not isinstance(profile, Iterable):
        raise InputError(f"{name} must be a list with K0 for each block, got {profile!r}")
    loads: list[int] = []
    for item in profile.split(",") if isinstance(profile, str) else profile:
        load, times, blocks = item.partition("x") if isinstance(item, str) else (item, "", "")
        count = check_number(f"a repeat in {name}", blocks, 1, MAX_PROFILE_BLOCKS, whole=True) if times else 1
        loads += [check_number(name, load, 0, MAX_UES, whole=True)] * count
        if len(loads) > MAX_PROFILE_BLOCKS:
            raise InputError(f"{name} may cover at most {MAX_PROFILE_BLOCKS} blocks")
    if not loads:
        raise InputError(f"{name} is empty")
    return tuple(loads)

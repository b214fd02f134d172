"""The owner of the parameters on retries, classes, barring, the deadline and the handshake."""

import dataclasses
import enum
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxra.arrays import Count, Values
from jaxra.errors import InputError
from jaxra.model.access import backoff
from jaxra.model.access.backoff import MAX_WAIT_BLOCKS, WAITS, Backoff, Deadline
from jaxra.model.access.barring import Barring
from jaxra.model.access.handshake import Handshake
from jaxra.model.declarations import BARRING, MAX_CLASSES, Parameters, names_in
from jaxra.parameters import Reasons, check_number

_MAX_DEADLINE_BLOCKS = 100 * MAX_WAIT_BLOCKS
_LONGEST_DEVICE_WAIT = 100_000
_LOAD_WITH_IDLE_PILOTS = 3
"""Senders per pilot at which one pilot in twenty is still idle."""
_FACTOR_THAT_BARS = 0.5
"""The mean factor above which a cell that is short of its aim may simply lack UEs."""
_MISSED_AIM = 1.2
_SLOTTED_ALOHA_SHARE = 1 / 3
"""The share of the pilots that admit a UE in a block, if nothing resolves collisions."""


_MOST_REFUSALS_AHEAD = 1000
"""The most mean refusals to draw at once. With a mean wait within MAX_WAIT_BLOCKS, no sum can overflow."""


class Shortcut(enum.Enum):
    """How the engine gets past the blocks in which a UE would only be barred again."""

    NONE = enum.auto()
    DRAWN_AHEAD = enum.auto()
    """The factor is fixed, so a UE draws all its waits at once."""
    COMMON_DRAW = enum.auto()
    """All barred UEs draw against one factor in every block, so one sample picks those that pass."""


class Access(NamedTuple):
    """The access rules as a pytree. A member is None where its feature is off, and is then not traced."""

    max_attempts: Count
    backoff: Backoff
    class_edges: Values | None
    """The running sum of the classes' shares, without the last."""
    barring: Barring | None
    deadline: Deadline | None
    handshake: Handshake

    def due_in_time(self, due: Array, *, born: Array) -> Array:
        return due if self.deadline is None else self.deadline.shortened(due, born=born)


@dataclasses.dataclass(frozen=True)
class AccessRules:
    """The access rules of a scenario. Times are in blocks, unless their name says otherwise."""

    given: Parameters

    def read_inputs(self) -> dict[str, object]:
        """The classes' lists, which may come as text, as tuples of numbers."""
        lists = {name: getattr(self.given, name) for name in ("class_shares", "class_barring_factors")}
        return {name: _read_shares(name, values) for name, values in lists.items() if values is not None}

    def check(self) -> None:
        given = self.given
        shares = given.class_shares
        if shares is not None and (abs(sum(shares) - 1) > 1e-6 or len(shares) > MAX_CLASSES):
            raise InputError(f"class_shares must be up to {MAX_CLASSES} numbers that sum to 1, got {shares}")
        if given.class_barring_factors is not None and len(given.class_barring_factors) != len(shares or ()):
            raise InputError("class_barring_factors needs one value for each of class_shares")
        for name in ("backoff_ms", "dead_time_ms", "barring_time_ms", "deadline_ms"):
            limit = _MAX_DEADLINE_BLOCKS if name == "deadline_ms" else MAX_WAIT_BLOCKS
            if (getattr(given, name) or 0) > limit * given.block_ms:
                raise InputError(f"{name} may span at most {limit} blocks of block_ms={given.block_ms:g}")
        if given.deadline_ms is None and self.lowest_barring_factor == 0:
            raise InputError("a barring_factor of 0 bars for ever; set deadline_ms")

    def would_overflow(self, rate: float, *, one_per_pilot: bool) -> bool:
        """Whether steady arrivals need more attempts than a controller lets through, at the very best."""
        given = self.given
        admitted = min(rate, given.num_pilots) if one_per_pilot else rate
        draws_of_a_failure = given.max_attempts if self.bars_retries else 1
        needed = admitted + (rate - admitted) * draws_of_a_failure
        return self.has_open_queue and needed >= given.barring_load * given.num_pilots

    def idle_settings(self) -> Reasons:
        yield from self._idle_waits()
        given = self.given
        if not self.bars:
            yield names_in(BARRING), "while nobody is barred"
        if self.is_controlled:
            yield ["barring_factor"], f"with barring={given.barring}"
        else:
            yield ["barring_load"], "on static barring"
        if not (given.msg3_loss or given.msg4_loss):
            of_copies = (
                "max_message_sends",
                "msg3_round_trip_ms",
                "msg4_round_trip_ms",
                "contention_timer_ms",
            )
            yield of_copies, "while no message is lost"
        if not given.msg3_loss:
            yield ["msg3_round_trip_ms"], "without a msg3_loss"
        if not given.msg4_loss:
            yield ["msg4_round_trip_ms", "contention_timer_ms"], "without a msg4_loss"

    def _idle_waits(self) -> Reasons:
        given = self.given
        if given.max_attempts == 1:
            yield (*WAITS, "dead_time_ms", "bar_retries"), "with max_attempts=1"
        if given.backoff_window is not None:
            yield ["retry_probability", "backoff_ms"], "with a backoff_window"
        if given.backoff_ms is not None:
            yield ["retry_probability"], "with a backoff_ms"
        waits_in_blocks = given.backoff_ms is None or given.backoff_window is not None
        if waits_in_blocks and given.dead_time_ms <= given.block_ms:
            yield ["dead_time_ms"], "while it is no longer than block_ms"

    def warnings(self, *, senders_met: float, mean_factor: float) -> Iterator[str]:
        """A warning if dynamic barring misses its aim, judged by the other UEs that an attempt met."""
        load = self.given.barring_load
        bars_needlessly = senders_met * _MISSED_AIM < load and mean_factor < _FACTOR_THAT_BARS
        misses_aim = senders_met > _MISSED_AIM * load or bars_needlessly
        if self.given.barring == "dynamic" and load > _LOAD_WITH_IDLE_PILOTS and misses_aim:
            yield (
                f"dynamic barring holds {senders_met:.3g} senders on a pilot, not barring_load={load:g}: it "
                "learns from idle pilots, and sees too few; lower barring_load, or use barring=ideal"
            )

    def arrays(self) -> Access:
        given = self.given
        return Access(
            max_attempts=np.int32(given.max_attempts),
            backoff=Backoff.of(given),
            class_edges=None if given.class_shares is None else np.cumsum(given.class_shares)[:-1],
            barring=Barring.of(given) if self.bars else None,
            deadline=Deadline.of(given),
            handshake=Handshake.of(given),
        )

    @property
    def is_controlled(self) -> bool:
        """Whether the BS sets the barring factor."""
        return self.given.barring != "static"

    @property
    def lowest_barring_factor(self) -> float:
        """The most barred class's chance of passing, leaving out a factor that the BS sets."""
        common = 1.0 if self.is_controlled else self.given.barring_factor
        return common * min(self.given.class_barring_factors or [1.0])

    @property
    def bars(self) -> bool:
        return self.is_controlled or self.lowest_barring_factor < 1

    @property
    def bars_retries(self) -> bool:
        return self.bars and bool(Barring.of(self.given).bars_retries)

    def shortcut(self, *, holds_back: bool, is_steered: bool = False, scores: bool = False) -> Shortcut:
        """The quickest way past barring that is exact here.

        Args:
            holds_back: whether the protocol has a `hold_back` rule, which is asked before each draw.
            is_steered: whether a caller may set another factor in any block, so that none can be drawn ahead.
            scores: whether each packet is scored, and so needs a turn when its deadline passes.
        """
        given = self.given
        draws_every_block = given.barring_time_ms is None
        if holds_back or not (self.bars or is_steered):
            return Shortcut.NONE
        if is_steered:
            shares_a_factor = given.barring != "ideal" and bool(Barring.of(given).bars_retries)
            is_common = shares_a_factor and draws_every_block and not given.persistent
            return Shortcut.COMMON_DRAW if is_common else Shortcut.NONE
        if given.persistent and not (self.bars_retries and draws_every_block and given.deadline_ms is None):
            return Shortcut.NONE  # its wait would depend on the packets that are born meanwhile
        if given.barring == "dynamic" and not given.persistent:
            counts_the_late = (given.finite_pool or scores) and given.deadline_ms is not None
            return Shortcut.COMMON_DRAW if draws_every_block and not counts_the_late else Shortcut.NONE
        is_bounded = self.mean_refusals <= min(_MOST_REFUSALS_AHEAD, MAX_WAIT_BLOCKS / self.barring_time)
        if self.is_controlled or given.finite_pool or not is_bounded:
            return Shortcut.NONE
        return Shortcut.DRAWN_AHEAD if draws_every_block or not self.bars_retries else Shortcut.NONE

    def check_device_waits(self) -> None:
        """A run of devices lasts for many of their waits, and passes over all of them in each scan."""
        wait = self.mean_refusals * self.barring_time
        if self.given.persistent and self.given.deadline_ms is None and wait > _LONGEST_DEVICE_WAIT:
            raise InputError(
                f"barring_factor holds a device back for {wait:.2g} blocks on average, and the limit is "
                f"{_LONGEST_DEVICE_WAIT} unless you set warmup_blocks and num_blocks, or deadline_ms"
            )

    @property
    def may_hold_for_ever(self) -> bool:
        return self.bars and self.given.deadline_ms is None

    @property
    def has_open_queue(self) -> bool:
        """Whether a controller may hold back any number of UEs, for any time."""
        return (
            self.is_controlled
            and self.may_hold_for_ever
            and not (self.given.finite_pool or self.given.persistent)
        )

    @property
    def mean_backoff(self) -> float:
        return backoff.mean_wait(self.given)

    @property
    def barring_time(self) -> float:
        return max((self.given.barring_time_ms or 0) / self.given.block_ms, 1)

    @property
    def mean_refusals(self) -> float:
        """The mean number of refusals before a UE of the most barred class passes static barring."""
        return 1 / max(self.lowest_barring_factor, 1e-9) - 1

    @property
    def longest_stay(self) -> float:
        """The stay that the deadline allows, with the block of arrival and the one that finds a UE late."""
        return (
            math.inf if self.given.deadline_ms is None else self.given.deadline_ms / self.given.block_ms + 2
        )

    @property
    def modest_service_rate(self) -> float:
        """UEs per block that a controlled cell serves under the plainest protocol."""
        return min(self.given.num_pilots * _SLOTTED_ALOHA_SHARE, self.given.max_grants or math.inf)


def _read_shares(name: str, values: str | np.ndarray) -> tuple[float, ...]:
    items = values.split(",") if isinstance(values, str) else np.atleast_1d(values).tolist()
    return tuple(check_number(name, item, 0, 1) for item in items)

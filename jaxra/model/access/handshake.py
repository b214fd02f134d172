"""What stands between a resolved pilot and a connection: detection, a grant, Msg3 and Msg4."""

import math
from fractions import Fraction
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxra.arrays import Count, Number, SenderFlags, SenderFloats, SenderInts
from jaxra.backend.indexing import ranks_in_bins, stored, sum_by, sum_in_row
from jaxra.model.declarations import Parameters

_MSG3_TO_MSG4_MS = 6
_MOST_STEPS_PER_MS = 10**6


class Message(NamedTuple):
    log_loss: Number
    round_trip_ms: Number

    def lost_copies(self, uniform: SenderFloats) -> SenderFloats:
        return jnp.floor(jnp.log(uniform) / self.log_loss)


class Messages(NamedTuple):
    msg3: Message
    msg4: Message
    max_sends: Number
    timer_ms: Number

    @classmethod
    def of(cls, given: Parameters) -> "Messages | None":
        if not (given.msg3_loss or given.msg4_loss):
            return None
        return cls(
            msg3=Message(math.log(max(given.msg3_loss, 1e-300)), given.msg3_round_trip_ms),
            msg4=Message(math.log(max(given.msg4_loss, 1e-300)), given.msg4_round_trip_ms),
            max_sends=float(given.max_message_sends),
            timer_ms=given.contention_timer_ms,
        )

    def exchange(self, msg3_luck: SenderFloats, msg4_luck: SenderFloats) -> tuple[SenderFlags, SenderFloats]:
        """Whether both get through, and the time that their lost copies took, in ms."""
        lost3 = self.msg3.lost_copies(msg3_luck)
        lost4 = self.msg4.lost_copies(msg4_luck)
        # The timer restarts at each copy of Msg3 (TS 38.321, 5.1.5), so only Msg4's losses run it down.
        in_time = _MSG3_TO_MSG4_MS + lost4 * self.msg4.round_trip_ms <= self.timer_ms
        lost_ms = lost3 * self.msg3.round_trip_ms + lost4 * self.msg4.round_trip_ms
        return (jnp.maximum(lost3, lost4) < self.max_sends) & in_time, lost_ms


class Decoded(NamedTuple):
    """The UEs that step 3 decoded, and their luck in what follows."""

    decoded: SenderFlags
    trial: SenderInts
    pilot: SenderInts
    attempt: SenderInts
    detection_luck: SenderFloats
    grant_luck: SenderFloats
    msg3_luck: SenderFloats
    msg4_luck: SenderFloats


class Handshake(NamedTuple):
    """The steps from a resolved pilot to a connection. A member is None where its feature is off."""

    log_miss: Number | None
    max_grants: Count | None
    grants_per_ms: Count | None
    messages: Messages | None
    duration_ms: Number | None
    """The handshake's length with nothing lost; None if it takes no time at all."""
    resolution_ms: float
    """Every delay is a whole number of these."""

    @classmethod
    def of(cls, given: Parameters) -> "Handshake":
        messages = Messages.of(given)
        takes_time = messages or given.grants_per_ms or given.handshake_ms
        return cls(
            log_miss=math.log(given.miss_probability) if given.miss_probability else None,
            max_grants=None if given.max_grants is None else np.int32(given.max_grants),
            grants_per_ms=None if given.grants_per_ms is None else np.int32(given.grants_per_ms),
            messages=messages,
            duration_ms=given.handshake_ms if takes_time else None,
            resolution_ms=_resolution_ms(given) if takes_time else given.block_ms,
        )

    @property
    def is_instant(self) -> bool:
        """Whether every UE that is decoded is connected at once."""
        return self.log_miss is None and self.max_grants is None and self.duration_ms is None

    def connect(
        self, ues: Decoded, *, num_trials: int, num_pilots: int, pilots_are_a_lot: bool
    ) -> tuple[SenderFlags, SenderFloats | None]:
        """Who is detected, gets a grant and completes Msg3 and Msg4; and the ms that this took.

        Args:
            pilots_are_a_lot: whether a pilot resolves one UE at most, and UEs choose theirs uniformly. The
                order of the pilots is then a fair lot for the grants, and nothing needs sorting.
        """
        connected = ues.decoded
        duration_ms = 0.0 if self.duration_ms is None else self.duration_ms
        if self.log_miss is not None:
            # The i-th preamble is detected with chance 1 − m^i, as if its power were ramped.
            connected &= ues.detection_luck >= jnp.exp(ues.attempt * self.log_miss)
        if self.max_grants is not None or self.grants_per_ms is not None:
            if pilots_are_a_lot:
                winners = sum_by(ues.pilot, connected, num_trials * num_pilots)
                place = stored(sum_in_row(winners, num_pilots, ues.pilot) - 1)
            else:
                lot = jnp.where(connected, ues.trial, num_trials)
                place = ranks_in_bins(lot, num_trials + 1, order=ues.grant_luck)
            if self.max_grants is not None:
                connected &= place < self.max_grants
            if self.grants_per_ms is not None:
                duration_ms = duration_ms + jnp.floor((place + 0.5) / self.grants_per_ms) + 1
        if self.messages is not None:
            completed, lost_ms = self.messages.exchange(ues.msg3_luck, ues.msg4_luck)
            connected &= completed
            duration_ms = duration_ms + lost_ms
        return connected, None if self.duration_ms is None else jnp.where(connected, duration_ms, 0.0)


def _resolution_ms(given: Parameters) -> float:
    """The largest whole fraction of 1 ms that divides all the times from which a delay is added up."""
    times_ms = [given.block_ms, given.handshake_ms]
    if given.msg3_loss:
        times_ms.append(given.msg3_round_trip_ms)
    if given.msg4_loss:
        times_ms.append(given.msg4_round_trip_ms)
    steps = math.lcm(*(Fraction(time).limit_denominator(_MOST_STEPS_PER_MS).denominator for time in times_ms))
    return 1 / min(steps, _MOST_STEPS_PER_MS)

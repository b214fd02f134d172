"""How many UEs a run must be ready for, and how long it must run, from its traffic and its access rules."""

import dataclasses
import math

import numpy as np

from jaxra.model.access.rules import Shortcut
from jaxra.model.scenario import Scenario, Setting
from jaxra.protocols import Baseline
from jaxra.rules.protocol import Protocol, overrides

USUAL_ATTEMPTS = 10
"""The papers' limit on attempts. Lower limits are sized as this one is, and so share its programs."""
_MANY_ATTEMPTS = 40
"""The most attempts that buffers are sized for, unless the cell is sure to be overloaded."""
_USUAL_STAY = 1 + 2 * (USUAL_ATTEMPTS - 1)
_SHORT_WAIT = 4
_OWN_WAIT_BLOCKS = 5
"""The guess at the mean wait where a protocol sets it."""
_LONGEST_PILE_UP = 1000
"""Blocks over which a controller's queue is first taken to grow at a steady load."""
_SLOTS_PER_TARGET = 6
"""Slots for each UE that a controller aims to pass. One that lags passes twice that, into a third of them."""
_SLOTS_FOR_SPREAD = 72
"""Further slots for the spread of one cell's count, which no other cell evens out."""
_PILE_MARGIN = 1.3
"""The margin on a queue's length. Losses slow the service, and the fullest cell sets the room for all."""
_USUAL_WARMUP = 4096
_WARMUP_STAYS = 20
"""The warm-up, in stays of a failing UE. Near capacity, the backlog takes that long to settle."""
_WARMUP_MEMORIES = 3.8
"""The warm-up of simulated neighbours, in memories of a BS's mean of ω. That memory is full after three."""
_LEAST_WARMUP = 256
_WARMUP_STEP = 128
"""A warm-up is rounded up to this many blocks, a whole number of the usual scans."""
_WINDOW_STAYS = 4
_WARMUP_AGES = 6
"""The warm-up of devices, in mean ages. It leaves a quarter of a per cent of an age's start."""
_LONGEST_AGE_WARMUP = 2**17
_COSTLY_WARMUP_STAYS = 5
_COSTLY_STEP = 32


@dataclasses.dataclass(frozen=True, kw_only=True)
class Demand:
    """What one cell of a scenario asks of the simulator. Times are in blocks."""

    peak_rate: float
    load_blocks: int | None
    """The length of a load that varies; None for a steady one."""
    needs_warmup: bool
    total_arrivals: float
    senders: float
    """UEs due in one block, if all use their attempts."""
    backlog: float
    """UEs in the system, if all use their attempts."""
    wait: float
    """The mean time between two attempts."""
    stay: float
    """The mean stay of a UE that fails."""
    usual_stay: float
    """The mean stay of a UE that fails after at most ten attempts."""
    time_in_system: float
    """The mean stay of a UE that fails, or the time that a controller's queue takes to drain if longer."""
    likely_share: float
    """The share of `senders` that is left if the UEs likely to be admitted need half of their attempts."""
    shortcut: Shortcut
    blocks_are_costly: bool
    """Whether a block costs a thousand times the usual, so that a run cannot afford to be generous."""
    cause: str
    """The parameters that set the load."""
    devices: int = 0
    """The devices in a cell, if they stay. The arrivals are then the packets that they finish."""
    age: float = 0
    """A guess at the devices' mean age."""
    least_warmup: int = 0
    """The blocks that the network needs to settle, whatever its UEs do."""

    @property
    def has_long_waits(self) -> bool:
        """Whether far more UEs wait than send."""
        return self.wait > _SHORT_WAIT or self.backlog > (1 + _SHORT_WAIT) * self.senders

    @property
    def has_long_tail(self) -> bool:
        """Whether most blocks come after the load, when few UEs are left."""
        return self.load_blocks is not None and self.time_in_system > self.load_blocks / 2

    def arriving(self, num_blocks: int) -> float:
        """The most UEs that arrive in so many blocks, on average."""
        return min(num_blocks * self.peak_rate, self.total_arrivals)

    def rows(self, num_blocks: int) -> float:
        """The UEs that a scan of so many blocks holds."""
        if self.devices:
            return self.devices + self.arriving(num_blocks)
        return min(self.backlog + self.arriving(num_blocks), self.total_arrivals)

    @property
    def warmup_blocks(self) -> int:
        return max(self._warmup_of_ues, self.least_warmup * self.needs_warmup)

    @property
    def _warmup_of_ues(self) -> int:
        """The warm-up: twenty stays of a UE that fails; past 4096 blocks, of one with ten attempts."""
        if not self.needs_warmup:
            return 0
        if self.blocks_are_costly:  # it is lengthened if the backlog still drifts
            return _COSTLY_STEP * math.ceil(_COSTLY_WARMUP_STAYS * self.usual_stay / _COSTLY_STEP)
        blocks = max(
            min(_WARMUP_STAYS * self.stay, _USUAL_WARMUP), _WARMUP_STAYS * self.usual_stay, _LEAST_WARMUP
        )
        blocks = max(blocks, min(_WARMUP_AGES * self.age, _LONGEST_AGE_WARMUP))
        return _WARMUP_STEP * math.ceil(blocks / _WARMUP_STEP)

    @property
    def has_long_warmup(self) -> bool:
        return self.warmup_blocks > _USUAL_WARMUP

    @property
    def window(self) -> int:
        """The measured blocks: twice the warm-up, up to 8192 or four stays; or all of a varying load."""
        if self.load_blocks is not None and self.needs_warmup:  # half of its load is the background alone
            return max(
                self.load_blocks, math.ceil(self.load_blocks / 2 + _WINDOW_STAYS * self.time_in_system)
            )
        if self.load_blocks is not None:
            return self.load_blocks
        if self.devices:
            return max(self.warmup_blocks, min(2 * self.warmup_blocks, _USUAL_WARMUP))
        return min(
            2 * self._warmup_of_ues, max(2 * _USUAL_WARMUP, math.ceil(_WINDOW_STAYS * self.usual_stay))
        )

    @classmethod
    def of(
        cls, scenario: Scenario, protocol: Protocol | None = None, *, shortcut: Shortcut | None = None
    ) -> "Demand":
        """A scenario's demand. `shortcut` is the way past barring, if that is not to be the quickest."""
        if protocol is not None:
            scenario = Setting(protocol, scenario).with_attempts(max)
        traffic = scenario.traffic
        access = scenario.access
        holds_back = protocol is not None and overrides(protocol, "hold_back")
        own_waits = holds_back or (protocol is not None and overrides(protocol, "choose_wait"))
        shortcut = shortcut or access.shortcut(holds_back=holds_back, scores=bool(scenario._scores.functions))
        rates = traffic.rates()
        peak = max(float(rates.max()), 1e-9)
        barred = access.mean_refusals * access.barring_time
        wait = max(access.mean_backoff, _OWN_WAIT_BLOCKS if own_waits else 0)
        if access.bars_retries:
            wait += barred

        def stay(attempts: float) -> float:
            return min(1 + barred + (attempts - 1) * wait, access.longest_stay)

        attempts = _attempts_to_plan_for(scenario, peak)
        times_due = attempts
        if shortcut is not Shortcut.DRAWN_AHEAD:
            times_due += access.mean_refusals * (attempts if access.bars_retries else 1)
        senders = peak * max(min(times_due, access.longest_stay), USUAL_ATTEMPTS)
        backlog = peak * max(stay(attempts), _USUAL_STAY)
        if scenario.max_attempts == 1 and not (access.bars or own_waits):  # nobody stays
            senders = backlog = peak
        usual_stay = stay(min(scenario.max_attempts, USUAL_ATTEMPTS))
        time_in_system = usual_stay + barred  # barring's waits have a long tail
        if access.is_controlled:  # what the cell cannot serve piles up
            service_rate = access.modest_service_rate * min(scenario.barring_load, 1)
            pile = _largest_queue(rates, service_rate)
            if traffic.is_steady:
                pile *= min(access.longest_stay, _LONGEST_PILE_UP)
            if shortcut is Shortcut.COMMON_DRAW:
                time_in_system = max(usual_stay, pile / service_rate)
                let_through = (
                    _SLOTS_PER_TARGET * scenario.barring_load * scenario.num_pilots + _SLOTS_FOR_SPREAD
                )
                senders = let_through + (peak if access.bars_retries else senders)
                pile *= _PILE_MARGIN
            else:
                senders = max(senders, pile / access.barring_time)
            backlog = max(backlog, pile)
        resolves_collisions = not (access.is_controlled or protocol is None or isinstance(protocol, Baseline))
        total = math.inf if traffic.never_ends else max(float(rates.sum()), 1.0)
        most = min(total, max(traffic.pool_size or 0, 1)) if traffic.has_finite_pool else total
        memory_blocks = scenario.interference_memory_blocks * (scenario.network.cells_per_trial > 1)
        demand = cls(
            peak_rate=peak,
            load_blocks=None if traffic.is_steady else rates.size,
            needs_warmup=traffic.needs_warmup,
            total_arrivals=total,
            senders=min(senders, most),
            backlog=min(backlog, most),
            wait=min(wait, access.longest_stay),
            stay=stay(scenario.max_attempts),
            usual_stay=usual_stay,
            time_in_system=time_in_system,
            likely_share=1 - min(access.modest_service_rate / peak, 1) / 2 if resolves_collisions else 1,
            shortcut=shortcut,
            blocks_are_costly=scenario.network.decoding.bytes_per_trial() > 0,
            cause=traffic.size_parameter,
            least_warmup=_WARMUP_STEP * math.ceil(_WARMUP_MEMORIES * memory_blocks / _WARMUP_STEP),
        )
        return demand._of_devices(scenario) if scenario.persistent else demand

    def _of_devices(self, scenario: Scenario) -> "Demand":
        """The demand of devices. Each is due once in a block at most, and a dropped packet costs nothing."""
        count = scenario.num_ues
        access = scenario.access
        share_due = access.lowest_barring_factor if self.shortcut is Shortcut.DRAWN_AHEAD else 1
        own_wait = max(scenario.handshake_ms, scenario.dead_time_ms) / scenario.block_ms
        senders = min(self.senders + self.peak_rate, count * share_due)
        return dataclasses.replace(
            self,
            devices=count,
            age=max(
                1 / scenario.traffic.packet_chance + scenario.min_age_blocks + own_wait,
                count / access.modest_service_rate,
            ),
            peak_rate=min(self.peak_rate, senders, scenario.num_pilots + senders / scenario.max_attempts),
            senders=senders,
            backlog=count,
            time_in_system=max(self.usual_stay, 4 * count / senders),  # a scan must repay its pass over all
            likely_share=1,
        )


def _attempts_to_plan_for(scenario: Scenario, peak_rate: float) -> float:
    # Without a controller a block admits about τp UEs at most, and each of the others makes all its attempts.
    sure = (
        0 if scenario.access.is_controlled else scenario.max_attempts * (1 - scenario.num_pilots / peak_rate)
    )
    return max(min(scenario.max_attempts, _MANY_ATTEMPTS), USUAL_ATTEMPTS, sure)


def _largest_queue(rates: np.ndarray, service_rate: float) -> float:
    """The largest value of q[t] = max(q[t − 1] + rate[t] − service, 0)."""
    surplus = np.cumsum(np.append(0, rates - service_rate))
    return float(np.max(surplus - np.minimum.accumulate(surplus)))

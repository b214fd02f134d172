"""Whether a steady load has settled: drift, too short a warm-up, and two regimes."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxra.results.estimates import ratio
from jaxra.results.sums import SATURATION_BINS, HostRunSums
from jaxra.run.demand import Demand

_FALSE_ALARM = 5e-5
_SMALLEST_DRIFT = 0.005
# The backlog's variance reaches about 20 times its mean, at SUCRe's knee. This is five such deviations.
_POISSON_DEVIATIONS = 25
_SMALLEST_AGE_GROWTH = 0.05
_STAYS_TO_SETTLE = 5
_FILLS_TO_SETTLE = 3
_FLOWING = 0.25
_COLLAPSED = 0.75


class Regimes(NamedTuple):
    """Trials by their recent attempts per UE, as a share of `max_attempts`."""

    flowing: int
    """The trials with under a quarter of `max_attempts`."""
    between: int
    collapsed: int
    """The trials with over three quarters of `max_attempts`."""

    @classmethod
    def of(cls, sums: HostRunSums) -> "Regimes":
        cuts = [0, round(_FLOWING * SATURATION_BINS), round(_COLLAPSED * SATURATION_BINS)]
        return cls(*np.add.reduceat(sums["saturation"].sum(axis=0), cuts).astype(int).tolist())

    @property
    def split(self) -> bool:
        """Whether the trials fall into two regimes. Trials that only fluctuate are mostly in between."""
        return min(self.flowing, self.collapsed) > 0 and 2 * self.between < sum(self)


def drift(sums: HostRunSums) -> float:
    """The backlog's relative change from the window's first third to its last; 0 if noise explains it.

    Student's test needs many trials. With few, the change must exceed what a settled backlog can show.
    """
    early = sums["early_backlog"]
    late = sums["late_backlog"]
    change = ratio(late - early, (late + early) / 2)
    by_spread = special.stdtrit(len(early) - 1, 1 - _FALSE_ALARM) * change.stderr
    by_size = _POISSON_DEVIATIONS * math.sqrt(4 / max(early.sum() + late.sum(), 1e-9))
    # Backlogs of a few UEs can agree exactly by chance, which would leave no spread at all.
    threshold = max(min(max(by_spread, by_size / 25), by_size), _SMALLEST_DRIFT)
    return change.value if abs(change.value) > threshold else 0.0


def age_growth(sums: HostRunSums) -> float:
    """The rise of the devices' mean age over the window, relative to its middle; 0 if noise explains it."""
    first = sums["devices/first_age"]
    last = sums["devices/last_age"]
    change = ratio(last - first, (last + first) / 2)
    by_spread = special.stdtrit(len(first) - 1, 1 - _FALSE_ALARM) * change.stderr
    return change.value if change.value > max(by_spread, _SMALLEST_AGE_GROWTH) else 0.0


def warmup_needed(sums: HostRunSums, demand: Demand) -> float:
    """The warm-up that the run needed: five times a wait and a stay, the stay by Little's law."""
    backlog = sums["late_backlog"].sum() / sums["cells"].sum()
    return _STAYS_TO_SETTLE * (backlog / demand.peak_rate + demand.wait) if backlog else 0.0


def queue_memory(sums: HostRunSums, demand: Demand, *, has_deadline: bool) -> float:
    """The blocks that a barring controller's queue takes to forget its start; 0 without a controller.

    A controller lets UEs through at a nearly constant rate, so near that rate its queue is a random walk.
    With Q UEs and r arrivals in a block, it relaxes in about 4 Q² / r blocks. While it grows from empty, that
    always exceeds its age, however few the trials are. A deadline that drops a share f of the UEs holds it
    sooner, within a few times Q / (f r).
    """
    if "report/barring_factor" not in sums:
        return 0.0
    blocks = sums["blocks"].sum()
    pilots_by_senders = sums["by_contenders"].sum(axis=(0, 2))
    backing_off = demand.wait * (pilots_by_senders @ np.arange(pilots_by_senders.size)) / blocks
    barred_share = 1 - sums["report/barring_factor"].sum() / blocks
    queue = barred_share * max(sums["late_backlog"].sum() / sums["cells"].sum() - backing_off, 0)
    as_random_walk = 4 * queue**2 / demand.peak_rate
    fates = sums["by_place"][..., 0].sum(axis=(0, 1, 2))
    if not (has_deadline and fates[0]):
        return as_random_walk
    return min(as_random_walk, _FILLS_TO_SETTLE * queue / (fates[0] / fates.sum() * demand.peak_rate))


def is_short(sums: HostRunSums, demand: Demand, warmup_blocks: int, num_blocks: int) -> bool:
    """Whether more than a fiftieth of the window falls in the start-up, which needs no statistics to tell."""
    return warmup_needed(sums, demand) - warmup_blocks > num_blocks / 50

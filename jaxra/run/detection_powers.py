"""Where the SNRs of the active pilots in `detect` come from: a range, or a cell under a power rule."""

import math
import typing
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxra.backend import compiling, draws
from jaxra.backend.indexing import hand_out
from jaxra.engine import block, station
from jaxra.engine.checks import prepare
from jaxra.engine.randomness import Label, Noise
from jaxra.engine.senders import fresh_senders, neighbour_level
from jaxra.engine.table import Fate
from jaxra.errors import InputError, warn
from jaxra.io.writing import JsonObject
from jaxra.model.cell import Cell
from jaxra.model.channel import ues
from jaxra.model.declarations import RADIO, RECEIVER, names_in
from jaxra.model.scenario import Scenario
from jaxra.parameters import check_number
from jaxra.results import provenance
from jaxra.rules.protocol import Protocol
from jaxra.run import relevance
from jaxra.run.batch import unsound

_MOST_DB = 100
_NOT_OF_POWERS = ({*names_in(RADIO, RECEIVER), "detection_threshold_db", "pilot_length"}) - {
    "power_backoff_db"
}


class Powers(typing.Protocol):
    def draw(self, seed: draws.Seed, shape: tuple[int, int]) -> np.ndarray:
        """The SNR g of each active pilot, [trials, active pilots]."""

    def described(self) -> JsonObject: ...


class InRange:
    """SNRs that are uniform in dB."""

    def __init__(self, given: str | Sequence[float]) -> None:
        ends = given.split(":") if isinstance(given, str) else np.atleast_1d(given).tolist()
        levels = [check_number("snr_range_db", end, -_MOST_DB, _MOST_DB) for end in ends]
        if len(levels) not in (1, 2) or levels[0] > levels[-1]:
            raise InputError(f"snr_range_db must be a lowest and a highest SNR, as in -15:0, got {given!r}")
        self._ends_db = levels[0], levels[-1]

    def draw(self, seed: draws.Seed, shape: tuple[int, int]) -> np.ndarray:
        return 10 ** (np.random.default_rng([int(word) for word in seed]).uniform(*self._ends_db, shape) / 10)

    def described(self) -> JsonObject:
        return {"snr_range_db": list(self._ends_db), "protocol": None}


class InCell:
    """ρ β / (1 + ω) of UEs at their first attempt, beside neighbour cells with ten active UEs each."""

    def __init__(self, protocol: Protocol, scenario: Scenario) -> None:
        if scenario.ap_count > 1:
            raise InputError(f"detect needs one BS, and this network has {scenario.ap_count} APs")
        if scenario.channel != "rayleigh":
            raise InputError(f"detect needs channel=rayleigh, got {scenario.channel}")
        unread = scenario.given() & _NOT_OF_POWERS - {"num_pilots", "num_antennas", "pilot_length"}
        if unread:
            warn(f"{', '.join(sorted(unread))} {'has' if len(unread) == 1 else 'have'} no effect on detect")
        for name in ("pilot_length", "receiver", *sorted(_NOT_OF_POWERS)):
            scenario = scenario.reset(name)
        self._scenario = scenario
        self._protocol, self._cell = prepare(protocol, scenario)
        for note in relevance.messages(
            [relevance.assess(self._protocol, scenario, self._cell, retries=False)]
        ):
            warn(note)

    def draw(self, seed: draws.Seed, shape: tuple[int, int]) -> np.ndarray:
        found = np.asarray(compiling.call_rules(_snr_in_cell, seed, self._protocol, self._cell, shape=shape))
        if not np.all(found >= 0):
            raise unsound(self._protocol, Fate.BAD_POWER)
        return found

    def described(self) -> JsonObject:
        origin = provenance.origin(self._protocol, self._scenario)
        return {"snr_range_db": None, "protocol": origin["protocol"], "powers_from": origin["parameters"]}


def _snr_in_cell(seed: draws.Seed, protocol: Protocol, cell: Cell, *, shape: tuple[int, int]) -> Array:
    num_trials, num_active = shape
    size = math.prod(shape)
    fresh = ues.draw(draws.branch(seed, 0), cell.source, size, size=size)
    trial = jnp.arange(size, dtype=jnp.int32) // num_active
    noise = Noise.draw(seed, size, cell.num_pilots)
    state = station.initial_state(protocol, cell, num_trials)
    senders = fresh_senders(protocol, cell, fresh, trial, noise)
    power = block.transmit_power(protocol, cell, senders.view(cell, state, noise.luck), noise)
    uplink = cell.uplink_at(draws.uniform(seed, Label.UPLINK.value, num_trials))
    floor = 1 + neighbour_level(protocol, cell, state) * uplink
    return (power * fresh.gain / hand_out(floor, trial)).reshape(shape)

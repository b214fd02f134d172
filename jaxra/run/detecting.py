"""`detect`: which of many pilots were sent in one block, with no retries."""

import dataclasses
import math
import threading
import typing
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from tqdm import tqdm

from jaxra.backend import budget, compiling, devices, draws
from jaxra.backend.indexing import hand_out
from jaxra.engine import block, station
from jaxra.engine.checks import checked_setting, entry_point, prepare
from jaxra.engine.randomness import Label, Noise
from jaxra.engine.senders import fresh_senders, neighbour_level
from jaxra.engine.table import Fate
from jaxra.errors import InputError, warn
from jaxra.io.lists import read_pilots
from jaxra.io.opening import path_of
from jaxra.io.writing import FilePath, JsonObject
from jaxra.model import detection
from jaxra.model.cell import Cell
from jaxra.model.channel import ues
from jaxra.model.declarations import RADIO, RECEIVER, names_in
from jaxra.model.detection import CURVE_THRESHOLDS_DB, Counted, DetectionSizes, Detector, count_errors
from jaxra.model.scenario import Scenario
from jaxra.parameters import check_fields, check_number, parameter
from jaxra.protocols import Baseline
from jaxra.results import provenance
from jaxra.results.detection import Detection, DetectionCurve
from jaxra.results.estimates import binomial, proportion
from jaxra.rules.protocol import Protocol
from jaxra.run import relevance
from jaxra.run.batch import unsound
from jaxra.run.job import MAX_SEED, MAX_TRIALS

_MOST_DB = 100
_NOT_OF_POWERS = ({*names_in(RADIO, RECEIVER), "detection_threshold_db", "pilot_length"}) - {
    "power_backoff_db"
}
USUAL_SNR_RANGE_DB = (-15.0, 0.0)
_GROUPS = 500
"""The most groups in which trials are summed, so that memory does not grow with the trials."""
_MOST_IN_A_BATCH = 1024


class Powers(typing.Protocol):
    """A source of the active pilots' SNRs."""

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
    """The SNRs ρ β / (1 + ω) of a cell's first attempts, beside neighbour cells with ten active UEs each."""

    def __init__(self, protocol: Protocol, scenario: Scenario) -> None:
        if scenario.network.ap_count > 1:
            raise InputError(f"detect needs one BS, and this network has {scenario.network.ap_count} APs")
        if scenario.channel != "rayleigh":
            raise InputError(f"detect needs channel=rayleigh, got {scenario.channel}")
        unread = scenario.given() & _NOT_OF_POWERS - {"num_pilots", "num_antennas", "pilot_length"}
        ignored = relevance.Relevance(idle=dict.fromkeys(unread, "on detect"), acting=[])
        warn(*relevance.messages([ignored]))
        for name in ("pilot_length", "receiver", *sorted(_NOT_OF_POWERS)):
            scenario = scenario.reset(name)
        self._scenario = scenario
        self._protocol, self._cell = prepare(protocol, scenario)
        warn(*relevance.messages([relevance.assess(self._protocol, scenario, self._cell, retries=False)]))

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


@dataclasses.dataclass(frozen=True, kw_only=True)
class DetectionOptions:
    """The numbers that `detect` takes, whose docstring explains them."""

    num_pilots: int = parameter(1000, low=2, high=65_536)
    pilot_length: int = parameter(64, low=1)
    num_antennas: int = parameter(20, low=1, high=65_536)
    num_active: int = parameter(50, low=1)
    threshold_db: float | None = parameter(None, low=-100, high=100)
    num_trials: int = parameter(500, low=2, high=MAX_TRIALS)
    seed: int = parameter(0, low=0, high=MAX_SEED)

    def __post_init__(self) -> None:
        check_fields(self)
        detection.check_size(self.num_pilots, self.pilot_length)
        if self.num_active >= self.num_pilots:
            raise InputError(f"num_active must be below num_pilots={self.num_pilots}, got {self.num_active}")

    @property
    def sizes(self) -> DetectionSizes:
        return DetectionSizes(self.num_pilots, self.pilot_length, self.num_active)

    @property
    def thresholds(self) -> np.ndarray:
        """The thresholds of the error curve, and then the user's."""
        return 10 ** (np.append(CURVE_THRESHOLDS_DB, self.threshold_db or 0) / 10)

    @property
    def trials_per_batch(self) -> int:
        fit = budget.of_this_machine().matrix_bytes // detection.bytes_per_trial(
            self.num_pilots, self.pilot_length
        )
        return min(max(fit, 1), _MOST_IN_A_BATCH)


@entry_point
def detect(
    protocol: Protocol | None = None,
    scenario: Scenario | None = None,
    *,
    num_pilots: int | None = None,
    pilot_length: int | None = None,
    num_active: int = DetectionOptions.num_active,
    num_antennas: int | None = None,
    snr_range_db: Sequence[float] | str | None = None,
    threshold_db: float | None = None,
    pilots: ArrayLike | FilePath | None = None,
    detector: Detector | None = None,
    num_trials: int = DetectionOptions.num_trials,
    seed: int = 0,
    progress: bool = False,
) -> Detection:
    """Find which K of N pilots were sent in one block, from the covariance of what the antennas receive.

    Args:
        protocol: its power rule sets the powers. With a scenario alone, all UEs send at full power.
        scenario: the cell or the population that the UEs come from. With neither, `snr_range_db` holds.
        num_pilots: N; by default that of `pilots`, or else the scenario's if it sets one, or else 1000.
        pilot_length: L, in symbols; by default found in the same way, or else 64.
        num_active: K, the pilots that are sent.
        num_antennas: M; by default the scenario's, and without one 20.
        snr_range_db: the lowest and the highest SNR per symbol and antenna; by default −15 to 0 dB.
        threshold_db: declare the pilots whose estimated SNR is above this, and not the K largest.
        pilots: your own, as a matrix [L, N] or a file. By default each trial draws new ones.
        detector: a pure JAX function from S [L, L] and the pilots [L, N] to an estimate of each SNR, [N]. By
            default it is covariance maximum likelihood.
        num_trials: independent blocks.
        seed: the same seed gives the same numbers.
        progress: show a progress bar.

    Warns:
        JaxraWarning: if the solver has not converged, or has lost precision.

    Examples:
        >>> found = jaxra.detect(
        ...     num_pilots=40, pilot_length=12, num_active=4, snr_range_db=(0, 10)
        ... )
        >>> bool(found.miss_probability < 0.01)
        True
    """
    own_pilots = None if pilots is None else read_pilots(pilots)
    given = {"num_pilots": num_pilots, "pilot_length": pilot_length, "num_antennas": num_antennas}
    if protocol is not None or scenario is not None:
        protocol, scenario = checked_setting(protocol or Baseline(), scenario)
        scenario.network.check_single("detect")
        if snr_range_db is not None:
            raise InputError(
                "give snr_range_db, or a protocol and a scenario to take the powers from, not both"
            )
    request = DetectionOptions(
        **_sizes(given, scenario, own_pilots),
        num_active=num_active,
        threshold_db=threshold_db,
        num_trials=num_trials,
        seed=seed,
    )
    traceable = None if detector is None else _checked(detector, request.sizes)
    with compiling.Stopwatch().timing() as stopwatch:
        powers: Powers = (
            InRange(USUAL_SNR_RANGE_DB if snr_range_db is None else snr_range_db)
            if scenario is None
            else InCell(protocol or Baseline(), scenario)
        )
        devices.warn_of_unused_gpu()
        sums = _run(request, powers, pilots=own_pilots, detector=traceable, progress=progress)
    shares = {name: float(sums[name].sum() / request.num_trials) for name in ("unconverged", "imprecise")}
    warn(*detection.warnings(**shares))
    origin = {
        "pilots": None if pilots is None else path_of(pilots) or "an array",
        "detector": "likelihood"
        if detector is None
        else getattr(detector, "__name__", type(detector).__name__),
    }
    return Detection(
        **_estimates(request, sums),
        unconverged_share=shares["unconverged"],
        imprecise_share=shares["imprecise"],
        parameters=dataclasses.asdict(request) | powers.described() | origin,
        num_trials=request.num_trials,
        seed=request.seed,
        compile_seconds=stopwatch.compile_seconds,
        run_seconds=stopwatch.run_seconds,
    )


def _sizes(
    given: dict[str, int | None], scenario: Scenario | None, pilots: np.ndarray | None
) -> dict[str, int]:
    """The sizes that the arguments, the pilots or the scenario set. The others keep their defaults."""
    of_scenario = () if scenario is None else given.keys() & {"num_antennas", *scenario.given()}
    sizes = {name: getattr(scenario, name) for name in of_scenario}
    sizes |= {name: value for name, value in given.items() if value is not None}
    if pilots is not None:
        for name, size in zip(("pilot_length", "num_pilots"), pilots.shape, strict=True):
            if given[name] not in (None, size):
                raise InputError(
                    f"{name}={given[name]} does not fit the pilots, whose shape is {pilots.shape}"
                )
            sizes[name] = size
    return sizes


def _checked(detector: Detector, sizes: DetectionSizes) -> Detector:
    """The user's detector, checked. It is wrapped anew for each call, as it may read a changed global."""
    if not callable(detector):
        raise InputError(f"detector must be a function of S and the pilots, got {detector!r}")

    def traceable(covariance: jax.Array, pilots: jax.Array) -> jax.Array:
        with jax.default_matmul_precision("highest"):
            return jnp.asarray(detector(covariance, pilots))

    length = sizes.pilot_length
    inputs = (
        jax.ShapeDtypeStruct((length, width), jnp.result_type(complex))
        for width in (length, sizes.num_pilots)
    )
    try:
        found = jax.eval_shape(traceable, *inputs)
    except jax.errors.JAXTypeError as error:
        raise InputError(
            "detector must be written with jax.numpy, and use no array in a Python if"
        ) from error
    if found.shape != (sizes.num_pilots,) or found.dtype.kind == "c":
        raise InputError(
            f"detector must return {sizes.num_pilots} real numbers, got {found.dtype}{list(found.shape)}"
        )
    return traceable


def _run(
    request: DetectionOptions,
    powers: Powers,
    *,
    pilots: np.ndarray | None,
    detector: Detector | None,
    progress: bool,
) -> dict[str, np.ndarray]:
    """Sums over each group of trials, [groups, ...]."""
    size = request.trials_per_batch

    def batch(index: int) -> Counted:
        snr = powers.draw(draws.from_integers(request.seed, index, 0), (size, request.num_active))
        counted = compiling.call_rules(
            count_errors,
            draws.from_integers(request.seed, index, 1),
            snr,
            pilots,
            float(request.num_antennas),
            request.thresholds,
            sizes=request.sizes,
            detector=detector,
        )
        return jax.tree.map(lambda each: np.asarray(each)[: request.num_trials - index * size], counted)

    groups = min(request.num_trials, _GROUPS)
    sums: dict[str, np.ndarray] = {}
    batches = devices.spread(batch, range(math.ceil(request.num_trials / size)), threading.Event())
    with tqdm(
        total=request.num_trials, desc="detect", unit=" trials", leave=False, disable=not progress
    ) as bar:
        for index, counted in enumerate(batches):
            if not counted.sound.all():
                raise InputError("detector gave NaN")
            group = (index * size + np.arange(len(counted.sound))) % groups
            for name, values in _columns(counted, by_threshold=request.threshold_db is not None).items():
                np.add.at(sums.setdefault(name, np.zeros((groups, *values.shape[1:]))), group, values)
            bar.update(group.size)
    return sums


def _columns(counted: Counted, *, by_threshold: bool) -> dict[str, np.ndarray]:
    # Among K declared pilots, each miss leaves room for one false alarm.
    missed = counted.missed[:, -1] if by_threshold else counted.missed_of_largest
    false_alarms = counted.false_alarms[:, -1] if by_threshold else missed
    columns = {
        "trials": counted.sound,
        "missed": missed,
        "false_alarms": false_alarms,
        "exact": missed + false_alarms == 0,
        "curve_missed": counted.missed[:, :-1],
        "curve_false_alarms": counted.false_alarms[:, :-1],
        "unconverged": ~counted.converged,
        "imprecise": ~counted.precise,
    }
    return {name: np.asarray(values, float) for name, values in columns.items()}


def _estimates(request: DetectionOptions, sums: dict[str, np.ndarray]) -> dict:
    active = sums["trials"] * request.num_active
    idle = sums["trials"] * (request.num_pilots - request.num_active)
    return {
        "miss_probability": proportion(sums["missed"], active),
        "false_alarm_probability": proportion(sums["false_alarms"], idle),
        "exact_recovery": binomial(sums["exact"].sum() / request.num_trials, request.num_trials),
        "curve": DetectionCurve(
            threshold_db=CURVE_THRESHOLDS_DB.copy(),
            miss_probability=proportion(sums["curve_missed"], active[:, None]),
            false_alarm_probability=proportion(sums["curve_false_alarms"], idle[:, None]),
        ),
    }

"""What the files of past releases need in order to open, repeat, resume and grow."""

import hashlib
import inspect
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxra.errors import Concern, Note, warn
from jaxra.io.display import PARTS
from jaxra.io.writing import JsonObject
from jaxra.model.access.handshake import Handshake
from jaxra.model.network.cells import MeasuredCells
from jaxra.model.receivers.decoders import has_fresh_rayleigh, mean_is_tight
from jaxra.model.scenario import Scenario
from jaxra.protocols import BUILT_IN, IRSA, Learned
from jaxra.protocols.mixed import PREFIX, Mixed, names_in_mix
from jaxra.results.estimates import Z_95
from jaxra.results.metrics import shown_failure
from jaxra.rules import fields
from jaxra.rules.protocol import Protocol

if TYPE_CHECKING:
    import xarray

FIRST_METRICS = (
    "failure_probability", "mean_attempts", "mean_delay_blocks", "admissions_per_block",
    "contenders_per_pilot", "win_probability", "mean_power", "energy", "energy_with_step3",
    "downlink_bits_per_block", "worst_ring_failure", "jain_index",
)  # fmt: skip
"""The metrics that every stored study holds."""
_LAST_WITHOUT_NAME_IN_STUDY = "0.5.0"
"""The latest release that can have written a study's manifest which names none."""
_FORMER_NEIGHBOUR_POWER = "first_attempt"
"""What a file stands for that is older than 0.3, and so holds no `neighbour_power`."""
_FORMER_WEIGHTS: dict[str, list[float]] = {
    "loud_logit": [-0.58, -6.78, -0.48, -1.05, -1.16, 0.96, 0.17, 0.61],
    "quiet_db": [-11.64, -1.8, -0.23, -0.9, -1.4, -2.26, 0.93, 2.61],
    "lowest_loud_db": [-9.05, -24.37, -1.72, -3.56, -7.87, 14.71, 3.63, 3.76],
    "highest_loud_db": [9.05, -8.66, -18.14, -1.32, -46.42, 36.74, 14.18, 3.11],
    "bend_db": [-7.14, -4.54, -2.53, 2.15, -8.14, 1.88, 1.23, 5.62],
    "log_threshold": [-1.09, 0.31, -0.06, 0.19, 0.17, 0.1, -0.05, -0.18],
    "heard_weights": [4.66, -0.39, -0.29, -0.04],
}
"""The defaults of `learned` before 0.3."""
_BEFORE_0_6 = ("0.1.0", "0.2.0", "0.3.0", "0.4.0", "0.5.0")


def corrections(protocol: Protocol, scenario: Scenario, stored: JsonObject) -> Iterator[str]:
    """The corrections that have moved a stored result since it was made, in words for the user."""
    if "neighbour_power" not in stored["parameters"]["scenario"]:
        yield from _corrections_in_0_3(scenario)
    if "neighbours" not in stored["parameters"]["scenario"]:
        yield from _corrections_in_0_4(protocol, scenario)
    if release_of(stored) == "0.4.0":
        yield from _corrections_in_0_5(scenario)
    if release_of(stored) in _BEFORE_0_6:
        yield from _corrections_in_0_6(protocol, scenario)


def notes_on_repeating(protocol: Protocol, scenario: Scenario, stored: JsonObject) -> Iterator[str]:
    """How a repeated run differs from a stored one, each as the end of a sentence about its file."""
    if "neighbour_power" not in stored["parameters"]["scenario"]:
        yield f"is from an earlier release, and is repeated with neighbour_power={_FORMER_NEIGHBOUR_POWER}"
    yield from (f"is from before a correction: {each}" for each in corrections(protocol, scenario, stored))


def release_of(stored: JsonObject) -> str:
    """The version of jaxra that made a stored result."""
    return str(stored.get("versions", {}).get("jaxra"))


def notes_in(stored: JsonObject) -> tuple[Note, ...]:
    """A stored tuning's warnings. Before 0.6 their kinds were not stored, and only their words tell."""
    by_words = {"no effect": Concern.IDLE, "no better than the start": Concern.NO_GAIN}
    kinds = stored.get("warning_kinds") or [
        next((kind for words, kind in by_words.items() if words in text), Concern.GENERAL)
        for text in stored["warnings"]
    ]
    return tuple(Note(text, Concern(kind)) for text, kind in zip(stored["warnings"], kinds, strict=True))


def former_value(owner: Any, name: str) -> object:
    """What a stored file stands for if it lacks this parameter."""
    if name == "neighbour_power" and owner is Scenario:
        return _FORMER_NEIGHBOUR_POWER
    return owner.__dataclass_fields__[name].default


def _corrections_in_0_3(scenario: Scenario) -> Iterator[str]:
    handshake = Handshake.of(scenario)
    counts_differ = (
        scenario.class_barring_factors or scenario.network.has_outage or not scenario.access.bars_retries
    )
    if scenario.barring == "ideal" and counts_differ:
        yield "ideal barring now aims at the UEs that reach the BS"
    if scenario.deadline_ms is not None and handshake.duration_ms is not None:
        yield "the deadline now includes the handshake"
    if scenario.msg3_loss and scenario.contention_timer_ms < Scenario.contention_timer_ms:
        yield "the contention timer now restarts at each Msg3"
    if handshake.duration_ms is not None and handshake.resolution_ms < 1:
        yield "percentiles of delay are no longer rounded to whole ms"


def _corrections_in_0_4(protocol: Protocol, scenario: Scenario) -> Iterator[str]:
    if scenario.background_ues is not None:
        yield "a background now lasts to the end of the run"
    elif not scenario.traffic.is_steady and scenario.burst_blocks is None:
        yield "the blocks in which a trace or a profile drains now count in every sum"
    if isinstance(protocol, IRSA):
        yield "every copy now counts as a contender, and toward the neighbours' power"
    if scenario.network.decoding.is_grant_free:
        yield "the detector's tolerance now follows its sampling noise"


def _corrections_in_0_5(scenario: Scenario) -> Iterator[str]:
    if scenario.background_ues is not None:
        yield "the measured blocks of a background no longer depend on when the burst clears"
    if any(rate == 0 for _, rate in scenario.error_rates or ()):
        yield "error_rates now falls linearly to a rate of 0"
    if scenario.persistent:
        yield "a device's packets now count while it waits, and no new packet cuts its own waits short"


def _corrections_in_0_6(protocol: Protocol, scenario: Scenario) -> Iterator[str]:
    if scenario.persistent:
        yield "results now have the packets' loss, and Jain's index counts dropped packets"
    if scenario.network.receiver(protocol).heeds_powers and scenario.sinr_model == "auto":
        had_the_mean = has_fresh_rayleigh(scenario) and scenario.receiver != "mmse"
        if had_the_mean and not mean_is_tight(scenario):
            yield "with so few antennas, or so high a threshold, the SINR is now that of each block's fading"
    if scenario.network.reads_link_budget:
        yield "the UEs beyond the radius now have a ring of their own"
    if isinstance(scenario.network, MeasuredCells) and scenario.network.has_ties:
        yield "equally strong BSs now share their UEs"
    if isinstance(scenario.network, MeasuredCells) and scenario.network.has_idle_bs:
        yield "BSs that serve nobody no longer add to the others' load"
    if isinstance(scenario.network, MeasuredCells) and getattr(protocol, "other_devices", None):
        yield "each cell now has its own other_devices"


def scenario_values(values: JsonObject, release: str) -> JsonObject:
    """A stored scenario in today's terms. Before 0.6, a `coherence_blocks` of 1 meant that it was not set."""
    is_unset = release in _BEFORE_0_6 and values.get("coherence_blocks") == 1
    return values | ({"coherence_blocks": None} if is_unset else {})


def mix_of_today(cls: type[Protocol], values: JsonObject, *, tuned: JsonObject) -> JsonObject:
    """A protocol's stored parameters, which have changed only for a mix.

    Before 0.6, one number stood for all that had the same name in the mix, and both sides had one limit on
    attempts.

    Args:
        tuned: the values that were tuned with it.
    """
    if not issubclass(cls, Mixed):
        return values
    of_other = names_in_mix(cls._classes)[1]
    split = {now: values[PREFIX + own] for own, now in of_other.items() if PREFIX + own in values}
    attempts = of_other.get("max_attempts", "other_max_attempts")
    if attempts in values:
        return split | values
    return split | values | {"other_max_attempts": tuned.get("max_attempts")}


def without_newer_defaults(protocol: Protocol, values: JsonObject) -> JsonObject:
    """A protocol's parameters as the keys of its stored points count them. Before 0.6 a mix had one less."""
    is_unset = isinstance(protocol, Mixed) and protocol.other_max_attempts is None
    return {name: value for name, value in values.items() if not (is_unset and name == "other_max_attempts")}


def sizes_of_first_release(stored: JsonObject, scenario: Scenario) -> JsonObject:
    """The sizes of a run stored by 0.1, which kept those that it came to and not those that it was given."""
    names = ("num_trials", "num_blocks", "warmup_blocks") if scenario.traffic.is_steady else ("num_trials",)
    return {name: stored[name] for name in names}


def goes_on_as_it_began(folder: Path, kept: str) -> str:
    return (
        f"{folder} was begun by an earlier release, and goes on as it began, with {kept}; "
        "for today's defaults choose another folder"
    )


def is_before_neighbour_power(manifest: JsonObject) -> bool:
    """Whether a study began before 0.3. It stays so when it is resumed."""
    return bool(manifest) and manifest.get("begun_before_neighbour_power", True)


class Inherited(NamedTuple):
    protocols: dict[str, Protocol]
    scenario: Scenario
    kept: list[str]
    """What differs from the call, for the user."""


def inherit(
    protocols: Mapping[str, Protocol], scenario: Scenario, manifest: JsonObject, *, sweeps_the_power: bool
) -> Inherited:
    """The subjects of a study from before 0.3, with the defaults of that time in place of today's."""
    found = dict(protocols)
    kept = []
    if scenario.neighbour_power == "mean" and not sweeps_the_power:
        scenario = scenario.replace(neighbour_power=_FORMER_NEIGHBOUR_POWER)
        kept.append(f"neighbour_power={_FORMER_NEIGHBOUR_POWER}")
    for label, protocol in protocols.items():
        parameters = manifest["all_protocols"].get(label, {}).get("parameters", {})
        if weights := _former_weights(protocol, parameters):
            found[label] = protocol.replace(**weights)
            kept.append(f"the former weights of {label}")
    return Inherited(found, scenario, kept)


def _former_weights(protocol: Protocol, stored: JsonObject) -> dict[str, np.ndarray]:
    """Those weights that are at today's default, where the study has the former default."""
    if not isinstance(protocol, Learned):
        return {}
    defaults = fields.defaults(protocol)
    return {
        name: np.array(former)
        for name, former in _FORMER_WEIGHTS.items()
        if stored.get(name) == former and np.array_equal(getattr(protocol, name), defaults[name])
    }


def manifest_of_today(manifest: JsonObject) -> JsonObject:
    """A stored study's manifest in today's terms. One from 0.1 has no fingerprints of its users' rules."""
    release = manifest.get("release", _LAST_WITHOUT_NAME_IN_STUDY)
    changes: JsonObject = {"scenario": scenario_values(manifest["scenario"], release)}
    if "rules" not in manifest:
        changes["unverified"] = [protocol["code"] for protocol in manifest["all_protocols"].values()]
    return manifest | changes


def with_delay_steps(study: "xarray.Dataset") -> "xarray.Dataset":
    """A study with the delay's distribution. A netCDF file from before 0.6 holds only its percentiles."""
    if "admitted_by_delay_step" in study:
        return study
    warn("this file holds the delay only up to its 99th percentile; plot the study's folder for the rest")
    delays = study["delay_ms_by_percentile"].rename(percentile="delay_step")
    levels = delays["delay_step"] / 100
    lost = shown_failure(study)
    value, low, high = ((1 - study[lost + end]) * levels for end in ("", "_high", "_low"))
    parts = zip(PARTS, (value, (high - low) / (2 * Z_95), low, high), strict=True)
    label = {"long_name": "Share of all UEs admitted"}
    shares = {
        f"admitted_by_delay_step{end}": part.where(delays.notnull()).assign_attrs(label)
        for end, part in parts
    }
    return study.assign(shares | {"delay_step_ms": delays})


def numbered_protocols(comparison: Path) -> list[Path]:
    """The tuned protocols in a comparison's folder from before 0.6, which numbered their files."""
    return [path for path in comparison.glob("protocols/*.json") if path.stem.isdigit()]


def neighbour_power_of(stored: JsonObject) -> float | str:
    """The `neighbour_power` that a stored result or tuning was made with."""
    return stored["parameters"]["scenario"].get("neighbour_power", _FORMER_NEIGHBOUR_POWER)


def code_by_source(protocol: Protocol) -> str:
    """What a study from 0.1 knows a user's protocol by: a digest of the source text of its methods."""
    text = b""
    for base in type(protocol).__mro__:
        if issubclass(base, Protocol) and base is not Protocol and base not in BUILT_IN.values():
            methods = (value for name, value in vars(base).items() if not name.startswith("__"))
            for method in filter(inspect.isfunction, methods):
                try:
                    text += inspect.getsource(method).encode()
                except OSError:  # typed at a prompt
                    constants = [value for value in method.__code__.co_consts if not inspect.iscode(value)]
                    text += method.__code__.co_code + repr(constants).encode()
    return f"{type(protocol).__qualname__} {hashlib.sha256(text).hexdigest()[:16]}"


def is_outdated_journal(path: Path) -> bool:
    """Whether an unfinished tuning's journal is from before 0.6, and so answers another search."""
    with open(path, "rb") as file:
        return file.read(100).lstrip().startswith(b'{"format_version": 1}')

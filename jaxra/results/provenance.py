"""What made a result, and its form as strict JSON."""

import dataclasses
import functools
import importlib.metadata
import math
import platform
from typing import Any

import jax
import numpy as np

from jaxra.io.writing import JsonObject
from jaxra.model.scenario import Scenario
from jaxra.protocols import naming
from jaxra.results.estimates import Estimate
from jaxra.rules.protocol import Protocol

VERSION = "0.6.0"
__version__ = VERSION
JSON_FORMAT_VERSION = 1
FILES = ("population", "arrivals_per_block", "arrival_times_ms", "mean_arrivals_per_block")
"""Parameters that a result holds as their digest, and their path."""


@functools.cache
def versions() -> dict[str, str]:
    libraries = {name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy")}
    return {"jaxra": VERSION, **libraries, "python": platform.python_version()}


def origin(protocol: Protocol, scenario: Scenario) -> JsonObject:
    """The keys that every JSON result starts with."""
    return {
        "format_version": JSON_FORMAT_VERSION,
        "protocol": protocol.name,
        "protocol_class": naming.full_name(protocol),
        "parameters": {"protocol": protocol.to_dict(), "scenario": scenario.to_dict()},
        "files": {n: each.file for n in FILES if (each := getattr(scenario, n)) is not None and each.file},
        "versions": dict(versions()),
        "device": jax.local_devices()[0].device_kind,
    }


def to_json(value: Any, *, keep_arrays: bool = False) -> Any:
    """Plain Python values, with None for NaN. An Estimate `x` becomes `x`, `x_stderr` and `x_interval`.

    Args:
        keep_arrays: leave arrays of floats as they are, with NaN where JSON would have None.
    """
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if value is None or type(value) in (bool, int, str):  # most values, so they skip the slower tests
        return value
    if isinstance(value, list | tuple):
        return list(map(to_json, value))
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        if value.dtype.kind != "f" or not value.ndim:
            return to_json(value.tolist())
        if keep_arrays:
            return np.where(np.isfinite(value), value, np.nan)
        return np.where(np.isfinite(value), value, np.array(None)).tolist()
    if dataclasses.is_dataclass(value):
        value = vars(value)
    if not isinstance(value, dict):
        return value
    flat: JsonObject = {}
    for name, item in value.items():
        if isinstance(item, Estimate):
            ends = [item.low, item.high]
            interval = np.stack(ends, axis=-1) if isinstance(item.low, np.ndarray) else ends
            flat |= {name: item.value, f"{name}_stderr": item.stderr, f"{name}_interval": interval}
        else:
            flat[name] = item
    return {str(name): to_json(item, keep_arrays=keep_arrays) for name, item in flat.items()}

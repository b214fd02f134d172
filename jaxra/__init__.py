"""jaxra: a batched JAX simulator of random access in crowded massive MIMO cells.

This module names the whole public API. Importing it changes no JAX setting.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxra import theory
from jaxra.backend.cache import use_compilation_cache
from jaxra.errors import InputError, JaxraWarning
from jaxra.io.population import Population
from jaxra.io.survey import read_population
from jaxra.network.cellfree.protocols import CellFreeProtocol
from jaxra.parameters import parameter
from jaxra.protocols import (
    ACBPC,
    BCF,
    IRSA,
    NOMA,
    QALOHA,
    SUCRGBPA,
    SUCRIPA,
    Baseline,
    CFSUCRe,
    Hybrid,
    Learned,
    LearnedNet,
    LearnedSIC,
    Lottery,
    Neural,
    ShapedLottery,
    SoftSUCRe,
    StalestFirst,
    SUCRe,
)
from jaxra.protocols.mixed import mix
from jaxra.results.comparing import difference
from jaxra.results.detection import Detection
from jaxra.results.estimates import Estimate
from jaxra.results.protocol_files import load_protocol, save_protocol
from jaxra.results.provenance import VERSION as __version__
from jaxra.results.result import Result
from jaxra.results.tables import tabulate
from jaxra.rules.protocol import Protocol
from jaxra.rules.views import UE, Attempt, Contest, Heard, Observation, Setback, Verdict
from jaxra.run.collision import Collisions, collisions
from jaxra.run.detecting import detect
from jaxra.run.events import events
from jaxra.run.pure import build_cell, draw_ues, ra_block, run_blocks
from jaxra.run.repeating import repeat
from jaxra.run.simulation import simulate
from jaxra.run.stepping import State, Step, init, step
from jaxra.scenario import Scenario

if TYPE_CHECKING:
    from jaxra.comparison.answer import Comparison
    from jaxra.comparison.charts import plot_comparison
    from jaxra.comparison.compare import compare
    from jaxra.paper.reproduction import reproduce
    from jaxra.planning.answers import Capacity, Sensitivity
    from jaxra.planning.capacity import capacity
    from jaxra.planning.charts import plot_capacity, plot_sensitivity
    from jaxra.planning.sensitivity import sensitivity
    from jaxra.plots.detections import plot_detection
    from jaxra.plots.events import plot_events
    from jaxra.plots.maps import plot_map
    from jaxra.plots.populations import plot_population
    from jaxra.plots.studies import plot
    from jaxra.plots.styles import plot_curve
    from jaxra.plots.tunings import plot_front, plot_path, plot_surrogate
    from jaxra.study.exports import load, to_pandas
    from jaxra.study.sweeps import sweep
    from jaxra.tuning.cells import SettledCells, settle
    from jaxra.tuning.folder import load_tuning
    from jaxra.tuning.front import front
    from jaxra.tuning.surrogate import make_surrogate
    from jaxra.tuning.tuned import Tuned
    from jaxra.tuning.tuner import tune

# These bring in xarray, Matplotlib or optax, so they are imported on first use.
_LAZY = {
    "reproduce": "paper.reproduction",
    "compare": "comparison.compare",
    "Comparison": "comparison.answer",
    "plot_comparison": "comparison.charts",
    "capacity": "planning.capacity",
    "sensitivity": "planning.sensitivity",
    "Capacity": "planning.answers",
    "Sensitivity": "planning.answers",
    "plot_capacity": "planning.charts",
    "plot_sensitivity": "planning.charts",
    "load_tuning": "tuning.folder",
    "front": "tuning.front",
    "plot": "plots.studies",
    "plot_curve": "plots.styles",
    "plot_front": "plots.tunings",
    "plot_path": "plots.tunings",
    "plot_surrogate": "plots.tunings",
    "plot_detection": "plots.detections",
    "plot_events": "plots.events",
    "plot_map": "plots.maps",
    "plot_population": "plots.populations",
    "to_pandas": "study.exports",
    "load": "study.exports",
    "sweep": "study.sweeps",
    "make_surrogate": "tuning.surrogate",
    "settle": "tuning.cells",
    "SettledCells": "tuning.cells",
    "Tuned": "tuning.tuned",
    "tune": "tuning.tuner",
}

__all__ = [
    "ACBPC",
    "BCF",
    "IRSA",
    "NOMA",
    "QALOHA",
    "SUCRGBPA",
    "SUCRIPA",
    "UE",
    "Attempt",
    "Baseline",
    "CFSUCRe",
    "Capacity",
    "CellFreeProtocol",
    "Collisions",
    "Comparison",
    "Contest",
    "Detection",
    "Estimate",
    "Heard",
    "Hybrid",
    "InputError",
    "JaxraWarning",
    "Learned",
    "LearnedNet",
    "LearnedSIC",
    "Lottery",
    "Neural",
    "Observation",
    "Population",
    "Protocol",
    "Result",
    "SUCRe",
    "Scenario",
    "Sensitivity",
    "Setback",
    "SettledCells",
    "ShapedLottery",
    "SoftSUCRe",
    "StalestFirst",
    "State",
    "Step",
    "Tuned",
    "Verdict",
    "__version__",
    "build_cell",
    "capacity",
    "collisions",
    "compare",
    "detect",
    "difference",
    "draw_ues",
    "events",
    "front",
    "init",
    "load",
    "load_protocol",
    "load_tuning",
    "make_surrogate",
    "mix",
    "parameter",
    "plot",
    "plot_capacity",
    "plot_comparison",
    "plot_curve",
    "plot_detection",
    "plot_events",
    "plot_front",
    "plot_map",
    "plot_path",
    "plot_population",
    "plot_sensitivity",
    "plot_surrogate",
    "ra_block",
    "read_population",
    "repeat",
    "reproduce",
    "run_blocks",
    "save_protocol",
    "sensitivity",
    "settle",
    "simulate",
    "step",
    "sweep",
    "tabulate",
    "theory",
    "to_pandas",
    "tune",
    "use_compilation_cache",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'jaxra' has no attribute {name!r}")
    return getattr(importlib.import_module(f"jaxra.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return __all__

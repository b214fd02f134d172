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
from jaxra.model.network.cellfree.access_points import CellFreeProtocol
from jaxra.model.scenario import Scenario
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
from jaxra.results.detection import Detection
from jaxra.results.estimates import Estimate
from jaxra.results.provenance import VERSION as __version__
from jaxra.results.result import Result
from jaxra.results.storing import load_protocol, save_protocol
from jaxra.results.tables import difference, tabulate
from jaxra.rules.protocol import Protocol
from jaxra.rules.views import UE, Attempt, Contest, Heard, Observation, Setback, Verdict
from jaxra.run.collision import Collisions, collisions
from jaxra.run.detecting import detect
from jaxra.run.events import events
from jaxra.run.pure import build_cell, draw_ues, ra_block, run_blocks
from jaxra.run.simulation import repeat, simulate
from jaxra.run.stepping import State, Step, init, step

if TYPE_CHECKING:
    from jaxra.plots.detections import plot_detection
    from jaxra.plots.pictures import plot_events, plot_map, plot_population
    from jaxra.plots.studies import plot
    from jaxra.plots.styles import plot_curve
    from jaxra.studies.comparison.answer import Comparison, plot_comparison
    from jaxra.studies.comparison.compare import compare
    from jaxra.studies.paper.reproduction import reproduce
    from jaxra.studies.planning.answers import Capacity, Sensitivity, plot_capacity, plot_sensitivity
    from jaxra.studies.planning.capacity import capacity
    from jaxra.studies.planning.sensitivity import sensitivity
    from jaxra.studies.sweeping.dataset import load, to_pandas
    from jaxra.studies.sweeping.sweeps import sweep
    from jaxra.studies.tuning.cells import SettledCells, settle
    from jaxra.studies.tuning.charts import plot_front, plot_path, plot_surrogate
    from jaxra.studies.tuning.folder import load_tuning
    from jaxra.studies.tuning.surrogate import make_surrogate
    from jaxra.studies.tuning.tuned import Tuned
    from jaxra.studies.tuning.tuner import front, tune

# These bring in xarray, Matplotlib or optax, so they are imported on first use.
_LAZY = {
    "reproduce": "studies.paper.reproduction",
    "compare": "studies.comparison.compare",
    "Comparison": "studies.comparison.answer",
    "plot_comparison": "studies.comparison.answer",
    "capacity": "studies.planning.capacity",
    "sensitivity": "studies.planning.sensitivity",
    "Capacity": "studies.planning.answers",
    "Sensitivity": "studies.planning.answers",
    "plot_capacity": "studies.planning.answers",
    "plot_sensitivity": "studies.planning.answers",
    "load_tuning": "studies.tuning.folder",
    "front": "studies.tuning.tuner",
    "plot": "plots.studies",
    "plot_curve": "plots.styles",
    "plot_front": "studies.tuning.charts",
    "plot_path": "studies.tuning.charts",
    "plot_surrogate": "studies.tuning.charts",
    "plot_detection": "plots.detections",
    "plot_events": "plots.pictures",
    "plot_map": "plots.pictures",
    "plot_population": "plots.pictures",
    "to_pandas": "studies.sweeping.dataset",
    "load": "studies.sweeping.dataset",
    "sweep": "studies.sweeping.sweeps",
    "make_surrogate": "studies.tuning.surrogate",
    "settle": "studies.tuning.cells",
    "SettledCells": "studies.tuning.cells",
    "Tuned": "studies.tuning.tuned",
    "tune": "studies.tuning.tuner",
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

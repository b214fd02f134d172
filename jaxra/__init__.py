"""jaxra: a batched JAX simulator of random access in crowded massive MIMO cells."""

from jaxra import theory
from jaxra.collision import Collisions, collisions
from jaxra.errors import InputError, JaxraWarning
from jaxra.parameters import parameter
from jaxra.population import Population
from jaxra.protocol import UE, Contest, Heard, Protocol, Verdict
from jaxra.protocols import *
from jaxra.pure import build_cell, draw_ues, ra_block, run_blocks
from jaxra.results import Result
from jaxra.scenario import Scenario
from jaxra.simulation import simulate
from jaxra.statistics import Estimate

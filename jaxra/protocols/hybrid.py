"""SUCRe at light load and ACBPC at heavy load: the ACBPC paper's Remark 1."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxra.backend import compiling, draws
from jaxra.engine import surrogate
from jaxra.model.cell import Cell
from jaxra.model.channel.station import BaseStation
from jaxra.model.scenario import Scenario
from jaxra.parameters import parameter
from jaxra.protocols.acbpc import ACBPC
from jaxra.protocols.sucre import SUCRe
from jaxra.rules.views import UE, Contest, Heard, Verdict

_CONTENDERS = np.array([0.01, 0.1, 0.25, 0.5, 1, 1.5, 2.2, 3, 4, 5.5, 7, 9, 12, 16, 22, 30])
_BEYOND = 1e6


class _SteadyStates(NamedTuple):
    """The steady state under SUCRe (row 0) and under ACBPC (row 1), [2, points]."""

    loads: np.ndarray
    """K0 Pa / τp."""
    log_energies: np.ndarray
    """E[log ‖y‖² / M]."""
    ues_per_load: float


class _LoadBelief(NamedTuple):
    num_ues: Array
    acbpc: Array


class Hybrid(SUCRe, ACBPC):
    """The BS estimates K0 by the method of moments, and announces which protocol is in force.

    The moment is the mean logarithm of the energy on its pilots, averaged over recent blocks. Retries
    inflate that energy, so the BS inverts the steady state of the protocol in force. It never reads K0.
    """

    name = "hybrid"

    switch_load: float = parameter(1.1, "K0 Pa / τp at which hybrid turns to ACBPC.", low=0)
    hysteresis: float = parameter(0.05, "Relative gap on each side of switch_load.", low=0, high=1)
    memory_blocks: float = parameter(40.0, "Time constant of the load estimate, in blocks.", low=1)

    def power(self, ue: UE) -> Array:
        return jnp.where(ue.broadcast.acbpc, ACBPC.power(self, ue), 1.0)

    def repeat(self, ue: UE, heard: Heard) -> Array:
        return jnp.where(
            ue.broadcast.acbpc, ACBPC.repeat(self, ue, heard), SUCRe.repeat(self, ue, heard).astype(float)
        )

    def admit(self, contest: Contest) -> Verdict:
        return super().admit(contest)._replace(downlink_bits=jnp.ones_like(contest.interference))

    def prepare(self, scenario: Scenario, cell: Cell) -> _SteadyStates:
        design = surrogate.design(scenario, cell, _CONTENDERS[-1], 2**16)
        cell = dataclasses.replace(surrogate.under_rayleigh(cell), estimator="gamma")
        if cell.simulates_neighbours:  # the steady state is that of one cell, with the paper's neighbours
            cell = dataclasses.replace(cell, cells_per_trial=1, shares_pilots=False, responder=BaseStation())
        rules = Hybrid(bias=self.bias, target_snr_db=self.target_snr_db)
        loads = []
        log_energies = []
        for acbpc in (False, True):
            in_force = _LoadBelief(num_ues=jnp.zeros(()), acbpc=jnp.array(acbpc))
            curves = compiling.call(
                surrogate.load_curve, draws.from_integers(0), rules, cell, design, _CONTENDERS, in_force
            )
            # Both must rise strictly, so that each can be read off the other.
            load, log_energy = (np.maximum.accumulate(each) + 1e-5 * np.arange(len(each)) for each in curves)
            # In deep overload the energy grows in proportion to the load.
            loads.append(np.append(load, load[-1] * _BEYOND))
            log_energies.append(np.append(log_energy, log_energy[-1] + np.log(_BEYOND)))
        ues_per_load = scenario.num_pilots / max(scenario.traffic.packet_chance, 1e-12)
        return _SteadyStates(np.array(loads), np.array(log_energies), ues_per_load)

    def initial_state(self, tables: _SteadyStates) -> _LoadBelief:
        return _LoadBelief(tables.loads[0, 0] * tables.ues_per_load, jnp.array(False))

    def observe(self, state: _LoadBelief, energy: Array, tables: _SteadyStates) -> _LoadBelief:
        log_loads = jnp.log(jnp.where(state.acbpc, tables.loads[1], tables.loads[0]))
        moments = jnp.where(state.acbpc, tables.log_energies[1], tables.log_energies[0])
        expected = _interpolate(jnp.log(state.num_ues / tables.ues_per_load), log_loads, moments)
        smoothed = expected + (jnp.log(energy).mean() - expected) / self.memory_blocks
        load = jnp.exp(_interpolate(smoothed, moments, log_loads))
        threshold = self.switch_load * jnp.where(state.acbpc, 1 - self.hysteresis, 1 + self.hysteresis)
        return _LoadBelief(load * tables.ues_per_load, load > threshold)

    def report(self, state: _LoadBelief) -> dict[str, Array]:
        return {"num_ues_estimate": state.num_ues, "acbpc_share": state.acbpc}


def _interpolate(x: Array, xs: Array, ys: Array) -> Array:
    """`jnp.interp` as a sum of ramps, which needs no search loop inside the scan."""
    return ys[0] + jnp.sum(jnp.diff(ys) * jnp.clip((x - xs[:-1]) / jnp.diff(xs), 0, 1))

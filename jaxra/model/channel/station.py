"""Step 2 with a BS: its answer to every pilot, and each UE's estimate of its pilot's total strength α."""

import dataclasses
import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxra.arrays import Number, PilotFloats
from jaxra.backend import draws, loops
from jaxra.backend.indexing import hand_out, stored, sum_by, sums_by
from jaxra.backend.planar import Complex
from jaxra.model.channel import arrays, sites
from jaxra.model.channel.link import Reception, Response, Sending, Uplink, contaminated_sinr, lone_sinr
from jaxra.model.channel.radio import Radio

_GRID = np.linspace(0, 20, 9)
"""The values of t at which `_maximum_likelihood` begins its search."""
_HALVINGS = 10
"""The halvings of that grid's step, after which α̂ + 1 moves by a quarter of a per cent."""


def receive(uplink: Uplink, num_antennas: Number, w: Complex, w0: Complex, gamma: PilotFloats) -> Reception:
    """Condition the channels on y, then project them on y / ‖y‖.

    With S = Σ a_k² + 1 + ω and m = √(1 + ω) w0 + Σ a_k w_k,

        ‖y‖² = S G,        h_kᴴ y / ‖y‖ = a_k (√(G / S) − m / S) + w_k.

    The term m / S couples the UEs on a pilot. The law is exact for every M ≥ 1.

    Args:
        w: CN(0, 1), [senders].
        w0: CN(0, 1), [pilots].
        gamma: G ~ Gamma(M, 1), [pilots].
    """
    pilot = uplink.pilot
    a = uplink.amplitude
    strength, mixture = sums_by(pilot, (a * a, a * w), uplink.noise.size)
    total = strength + uplink.noise
    m = mixture + jnp.sqrt(uplink.noise) * w0
    projection = a * hand_out(jnp.sqrt(gamma / total) - m / total, pilot) + w
    return Reception(projection, total * gamma / num_antennas)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BaseStation:
    """Step 2 at a BS that is alone, or among cells that scramble their pilots."""

    num_arrays: ClassVar[int] = 1
    always_reads_fading: ClassVar[bool] = False
    protocol_parameters: ClassVar[tuple[str, ...]] = ()

    def respond(self, radio: Radio, sent: Sending) -> Response:
        """The BS answers along y. A UE hears z = √(q τp β) hᴴ y / ‖y‖ + noise, and estimates α from it."""
        ues = sent.ues
        pilots = radio.num_pilots
        silent = ~sent.active | (sent.power == 0)
        # The inner `where` keeps the root's slope finite.
        amplitude = jnp.where(silent, 0, jnp.sqrt(jnp.where(silent, 1, sent.power) * pilots * ues.gain))
        uplink = Uplink(sent.pilot, amplitude, ues.direction, jnp.repeat(sent.floor, pilots), sent.lasting)
        if radio.antenna_axis is None:
            reception = receive(uplink, radio.num_antennas, w=sent.fading, w0=sent.w0, gamma=sent.gamma)
        else:
            reception = arrays.receive(uplink, radio, draws.sibling(sent.seed), sent.owners)

        answer = radio.bs_power * pilots
        downlink_noise = 1 + answer * ues.neighbour_gain
        z = (
            jnp.sqrt(answer * ues.gain) * reception.projection
            + jnp.sqrt(downlink_noise) * sent.receiver_noise
        )
        own = sent.power * pilots * ues.gain_estimate
        return Response(
            total=estimate_total(radio, z, own=own, link=answer * ues.gain_estimate, noise=downlink_noise),
            lone_sinr=lone_sinr(radio, sent.power * ues.gain / hand_out(sent.floor, sent.trial)),
            energy=reception.energy,
            downlink_power=jnp.full(reception.energy.shape, radio.bs_power),
        )

    def reports(self) -> dict[str, Number]:
        return {}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SharedPilots(BaseStation):
    """Step 2 at BSs that use the same pilots, so that each hears and answers the UEs of all."""

    def respond(self, radio: Radio, sent: Sending) -> Response:
        """A UE hears z = Σ_j √(q τp β_j) h_jᴴ y_j / ‖y_j‖ + CN(0, 1), over all BSs j.

        It estimates α from its own BS's gain alone, as it would in a lone cell.
        """
        ues = sent.ues
        pilots = radio.num_pilots
        cross_gains = sites.cross_gains(ues)
        is_own = own_links(sent)
        gains = stored(jnp.where(is_own, ues.gain[:, None], cross_gains))
        pilot = stored(sites.shared_pilot(sent.pilot, num_sites=radio.cells_per_trial, num_pilots=pilots))
        if radio.antenna_axis is None:
            strength, energy = arrays.activity(radio, sent, gains, pilot=pilot)
            projection = arrays.projections(radio, sent, gains, pilot=pilot, strength=strength, energy=energy)
        else:
            directions = arrays.directions(ues.direction, is_own=is_own)
            projection, energy = arrays.by_antenna(radio, sent, gains, pilot=pilot, directions=directions)

        answer = radio.bs_power * pilots
        z = jax.tree.map(lambda part: part.sum(axis=1), projection * jnp.sqrt(answer * gains))
        own = sent.power * pilots * ues.gain_estimate
        foreign = arrays.sent_energy(radio, sent) / pilots * cross_gains

        def on_own_pilot(values: Array) -> Array:
            return hand_out(sites.by_cell(sum_by(pilot, values, len(energy)), num_pilots=pilots), sent.pilot)

        return Response(
            total=estimate_total(
                radio, z + sent.receiver_noise, own=own, link=answer * ues.gain_estimate, noise=jnp.ones(())
            ),
            lone_sinr=contaminated_sinr(
                radio,
                sent.power * ues.gain,
                floor=hand_out(sent.floor, sent.trial),
                foreign=on_own_pilot(foreign),
                foreign_squares=on_own_pilot(foreign**2),
            ),
            energy=sites.by_cell(energy, num_pilots=pilots),
            downlink_power=jnp.full(energy.size, radio.bs_power),
        )


def own_links(sent: Sending) -> Array:
    """Whether each of a sender's links leads to its own BS, [senders, B]."""
    num_sites = sites.cross_gains(sent.ues).shape[1]
    return (sent.trial % num_sites)[:, None] == jnp.arange(num_sites)


def estimate_total(radio: Radio, z: Complex, own: Array, link: Array, noise: Array) -> Array:
    """α̂ ≥ a², elementwise.

        gamma     α̂ = (Γ(M + ½) / Γ(M))² a² τp β / Re(z)² − 1
        simple    the same with M for the squared ratio
        ml        the α that maximises the likelihood of z

    Args:
        own: a² = ρ β τp.
        link: q τp β.
        noise: the variance of the UE's receiver noise and downlink interference.
    """
    if radio.estimator == "ml":
        return _maximum_likelihood(z / jnp.sqrt(link), own, noise / link, radio.num_antennas)
    factor = radio.gamma_ratio if radio.estimator == "gamma" else radio.num_antennas
    # The floor keeps α̂ and its gradient finite at Re z = 0.
    return jnp.maximum(factor * own / jnp.maximum(z.real**2 / link, 1e-6) - 1, own)


def _maximum_likelihood(z: Complex, own: Array, noise: Array, num_antennas: Number) -> Array:
    """Search t = log((α + 1) / (a² + 1)) ≥ 0 on a grid, and then in halving steps around the best point."""

    def propose(best: Array, move: tuple) -> tuple[Array, Array]:
        relative, step = move
        t = jnp.maximum(relative * best + step, 0)
        return t, _log_likelihood(z, own / (own + 1) * jnp.exp(-t), noise, num_antennas)

    steps = np.outer(_GRID[1] / 2 ** np.arange(1, _HALVINGS + 1), [1, -1]).ravel()
    moves = np.arange(_GRID.size + steps.size) >= _GRID.size, np.append(_GRID, steps).astype(own.dtype)
    return own + (own + 1) * jnp.expm1(loops.best_of(moves, propose, own))


def _log_likelihood(z: Complex, share: Array, noise: Array, num_antennas: Number) -> Array:
    """log p(z) up to a constant, for z = √(share · G) + CN(0, 1 − share + noise) with G ~ Gamma(M, 1).

    The integral over x = √G is Laplace's expansion in log x to second order, good to 0.5% at M = 1.
    """
    variance = 1 - share + noise
    root = jnp.sqrt(share)
    a = 1 + share / variance
    b = 2 * z.real * root / variance
    n = 2 * num_antennas
    spread = jnp.sqrt(b * b + 8 * a * n)
    x = jnp.where(b > 0, (spread + b) / (4 * a), 2 * n / (spread + jnp.abs(b)))
    q = 2 * a * x * x
    curvature = q + n
    correction = (5 * (3 * q + n) ** 2 / curvature - 3 * (7 * q + n)) / (24 * curvature**2)
    at_peak = n * jnp.log(x) - x * x - ((z.real - root * x) ** 2 + z.imag**2) / variance
    return at_peak + correction - jnp.log(math.pi * variance * jnp.sqrt(curvature))

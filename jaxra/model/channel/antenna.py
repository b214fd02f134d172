"""The received tensor y, antenna by antenna, as the papers write it."""

import jax.numpy as jnp
from jax import Array, lax

from jaxra.backend import draws
from jaxra.backend.indexing import once, sum_by, take
from jaxra.model.cell import Cell
from jaxra.model.channel.link import Reception, Uplink


def receive(uplink: Uplink, cell: Cell, seed: draws.Seed) -> Reception:
    """Form y = Σ a_k h_k + CN(0, (1 + ω) I), of shape [antennas, trials × pilots], and project on it.

    All three channels are first-order recursions along the array, so a scan over the antennas makes them
    with no matrix root, and holds one antenna's channels at a time:

        rayleigh      h_m = w_m
        correlated    h_m = r e^{−jθ} h_{m−1} + √(1 − r²) w_m
        los           h_m = e^{−jπ sin θ} h_{m−1},  h_0 = 1
    """
    num_senders, num_pilots = uplink.pilot.size, uplink.noise.size
    turn = jnp.exp(-1j * jnp.pi * uplink.direction.imag) if cell.channel == "los" else uplink.direction.conj()

    def innovation(antenna: Array) -> Array:
        return draws.complex_normal(seed, 2 * antenna, num_senders)

    def next_channel(h: Array, antenna: Array) -> Array:
        if cell.channel == "los":
            return turn * h
        if cell.channel == "correlated":
            return cell.correlation * turn * h + jnp.sqrt(1 - cell.correlation**2) * innovation(antenna)
        return innovation(antenna)

    def one_antenna(state: tuple[Array, Array], antenna: Array) -> tuple[tuple[Array, Array], Array]:
        h, inner = state
        noise = jnp.sqrt(uplink.noise) * draws.complex_normal(seed, 2 * antenna + 1, num_pilots)
        y = sum_by(uplink.pilot, uplink.amplitude * h, num_pilots) + noise
        return (next_channel(h, antenna + 1), inner + h.conj() * take(once(y), uplink.pilot)), y

    first = jnp.ones(num_senders, complex) if cell.channel == "los" else innovation(jnp.uint32(0))
    antennas = jnp.arange(cell.antenna_axis, dtype=jnp.uint32)
    (_, inner), y = lax.scan(one_antenna, (first, jnp.zeros_like(first)), antennas)
    squared_norm = (y.real**2 + y.imag**2).sum(axis=0)
    return Reception(
        inner * take(once(lax.rsqrt(squared_norm)), uplink.pilot), squared_norm / cell.num_antennas
    )

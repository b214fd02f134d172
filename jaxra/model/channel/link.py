"""What the two engines take and give."""

from typing import NamedTuple

from jax import Array

from jaxra.backend.planar import Complex


class Uplink(NamedTuple):
    """Step 1. The pilots of all trials are numbered through, so that `pilot` indexes `noise`."""

    pilot: Array
    """[senders]."""
    amplitude: Array
    """a = √(ρ β τp), and 0 in an empty slot, [senders]."""
    direction: Array
    """e^{jθ}, [senders]."""
    noise: Array
    """1 + ω, [pilots]."""


class Reception(NamedTuple):
    projection: Complex
    """hᴴ y / ‖y‖, [senders]."""
    energy: Array
    """‖y‖² / M, [pilots]."""

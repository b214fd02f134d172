"""What goes into steps 1 and 2, what comes out, and the seam between them and a network."""

import typing
from typing import ClassVar, NamedTuple

from jax import Array

from jaxra.arrays import Number, PilotFloats, SenderFlags, SenderFloats, SenderInts, TrialFloats
from jaxra.backend import draws
from jaxra.backend.planar import Complex
from jaxra.model.channel.radio import Radio
from jaxra.model.channel.ues import UEs


class Uplink(NamedTuple):
    """Step 1 at one array. The pilots of all trials are numbered through, so that `pilot` indexes `noise`."""

    pilot: SenderInts
    amplitude: SenderFloats
    """a = √(ρ β τp), and 0 in an empty slot."""
    direction: Array
    """e^{jθ}, [senders]."""
    noise: PilotFloats
    """1 + ω."""
    lasting: draws.Seed | None = None
    """Each sender's seed for a channel that outlasts the block, [senders]."""


class Reception(NamedTuple):
    projection: Complex
    """hᴴ y / ‖y‖, [senders]."""
    energy: PilotFloats
    """‖y‖² / M."""


class Sending(NamedTuple):
    """Step 1, as any network gets it, with the random numbers that its answer needs."""

    ues: UEs
    trial: SenderInts
    pilot: SenderInts
    power: SenderFloats
    """ρ."""
    active: SenderFlags
    floor: TrialFloats
    """1 + ω."""
    fading: Complex
    receiver_noise: Complex
    """This and `fading` are CN(0, 1), [senders]."""
    w0: Complex
    """CN(0, 1), [all pilots]."""
    gamma: Array
    """Gamma(M, 1), [all pilots × arrays]."""
    seed: draws.Seed
    """The block's, whose siblings are free."""
    owners: draws.Owners
    lasting: draws.Seed | None = None
    """Each sender's seed for a channel that outlasts the block, [senders]."""


class Response(NamedTuple):
    """The end of step 2."""

    total: SenderFloats
    """Each UE's α̂."""
    lone_sinr: SenderFloats
    """What it would reach in step 3, if it sent alone."""
    energy: PilotFloats
    """‖y‖² / M."""
    downlink_power: PilotFloats
    """What answering each pilot takes, over a UE's full power."""
    coverage: Array | None = None
    """Where several arrays answer a pilot, whether a UE counts each as near, [senders, arrays]."""
    array_gains: Array | None = None
    """There, its β at each of them, and 0 at one that does not serve, [senders, arrays]."""


class Responder(typing.Protocol):
    """Who hears what in step 2. It is a pytree."""

    always_reads_fading: ClassVar[bool]
    """Whether the fading matters even to rules that read nothing of what is received."""
    protocol_parameters: ClassVar[tuple[str, ...]]
    """Those of a protocol's parameters that it reads, and no rule does."""

    @property
    def num_arrays(self) -> int: ...

    def respond(self, radio: Radio, sent: Sending) -> Response: ...

    def reports(self) -> dict[str, Number]:
        """Named scalars for `Result.reports`."""


def lone_sinr(radio: Radio, snr: Array) -> Array:
    """M γ s / (s + 1) after maximum-ratio combining, for s = ρ β / (1 + ω) and γ = τp s / (τp s + 1)."""
    return radio.num_antennas * (1 - 1 / (radio.num_pilots * snr + 1)) * snr / (snr + 1)


def contaminated_sinr(
    radio: Radio, power: Array, *, floor: Array, foreign: Array, foreign_squares: Array
) -> Array:
    """The same for p = ρ β, where other cells' UEs on its pilot have the sums P = Σ p_j and Q = Σ p_j²:

    SINR = g p² / (1 + ω + p + g Q),    g = M τp / (1 + τp (p + P)).

    As M grows it tends to p² / Q.
    """
    gain = radio.num_antennas * radio.num_pilots / (1 + radio.num_pilots * (power + foreign))
    return gain * power**2 / (floor + power + gain * foreign_squares)

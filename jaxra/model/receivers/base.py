"""The seam between an RA block and whatever decodes its step 3."""

import enum
import typing
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxra.arrays import Number, PerSenderOrShared, TrialFloats
from jaxra.backend import draws
from jaxra.model.channel import sites
from jaxra.model.channel.link import Response, Sending
from jaxra.model.channel.radio import Radio
from jaxra.rules.protocol import Protocol, overrides
from jaxra.rules.views import Contest, Heard, Verdict


class SeedUse(enum.IntEnum):
    """Siblings of a block's seed for step 3. The channels of each copy take those after NOISE."""

    LUCK = 2**15
    FADING = 2**15 + 1
    FOREIGN = 2**15 + 2
    NOISE = 2**16
    DETECTION = 2**20


class Air(NamedTuple):
    """What has been sent and heard when step 3 begins."""

    radio: Radio
    sent: Sending
    response: Response

    def floor(self, sends: Array) -> TrialFloats:
        """1 + ω in step 3, if these send, [copies, senders]. The paper's neighbours send as in step 1."""
        if not self.radio.simulates_neighbours:
            return self.sent.floor
        sent = self.sent
        power = sent.power * sends.sum(axis=0)
        return 1 + sites.interference(sent.ues, power, bs=sent.trial, num_cells=sent.floor.size)

    def noise(self, floor: TrialFloats) -> TrialFloats:
        """The white part of a floor. Where the cells share their pilots, ω is on those, and no part of it."""
        return jnp.ones_like(floor) if self.radio.shares_pilots else floor

    def seed(self, use: SeedUse) -> draws.Seed:
        return draws.sibling(self.sent.seed, use.value)

    def owners(self, copies: int) -> Array:
        """The owners of each copy's random numbers, flat. A table has fewer than 2²⁴ rows."""
        owners = self.sent.owners
        own = lax.iota(jnp.uint32, owners) if isinstance(owners, int) else owners.astype(jnp.uint32)
        return (own + (lax.iota(jnp.uint32, copies)[:, None] << 24)).reshape(-1)


class Decision(NamedTuple):
    verdict: Verdict
    reports: dict[str, Array]
    """Named values for `Result.reports`, [trials] each."""


class Receiver(typing.Protocol):
    """Who is decoded in step 3. It is a pytree."""

    @property
    def admits_several(self) -> bool:
        """Whether one pilot may admit several UEs, whatever the protocol."""

    @property
    def min_sinr(self) -> Number | None:
        """The SINR that decoding needs, as a ratio; None if any will do."""

    @property
    def heeds_powers(self) -> bool:
        """Whether the UEs' received powers can change who is decoded."""

    def decodable_alone(self, response: Response, heard: Heard) -> PerSenderOrShared:
        """Whether each UE would be decoded if nobody else sent. `heard.above` makes it smooth for tuning."""

    def sinr(self, air: Air, contest: Contest, sends: Array, pilot: Array) -> Array:
        """Each copy's SINR before any cancellation, [copies, senders]."""

    def admit(self, protocol: Protocol, contest: Contest, air: Air) -> Decision: ...


def admits_one_per_pilot(protocol: Protocol, receiver: Receiver) -> bool:
    """Whether that is certain."""
    return not (receiver.admits_several or overrides(protocol, "admit"))

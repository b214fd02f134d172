"""A recorder that notes what each due UE did in its turn."""

import dataclasses
import enum

import jax.numpy as jnp
from jax import Array

from jaxra.arrays import UserTree
from jaxra.engine.summary import PilotCounter
from jaxra.engine.turn import Turn
from jaxra.model.cell import Cell
from jaxra.model.channel import sites


class EventOutcome(enum.IntEnum):
    """How an event ended. The names, in lower case, are those of the column `outcome`."""

    ADMITTED = 0
    RETRY = 1
    GAVE_UP = 2
    BARRED = 3
    DROPPED = 4


NO_EVENT = -1


@dataclasses.dataclass(frozen=True)
class EventRecorder(PilotCounter):
    """A PilotCounter whose notes also hold `events`, whose leaves are [senders, ...]."""

    def after(self, totals: Array, cell: Cell, played: Turn) -> tuple[Array, dict[str, UserTree]]:
        totals, notes = super().after(totals, cell, played)
        senders = played.senders
        history = played.history
        ending = jnp.select(
            [history.admitted, history.finished, history.attempts, played.held],
            [
                EventOutcome.ADMITTED.value,
                EventOutcome.GAVE_UP.value,
                EventOutcome.RETRY.value,
                EventOutcome.BARRED.value,
            ],
            NO_EVENT,
        )
        events = {
            "ending": ending,
            "sent": history.attempts,
            "bs": senders.trial,
            "row": senders.row,
            "waited": senders.waited,
            "attempt": senders.attempt,
            "gain": senders.ues.gain,
            "distance_m": senders.ues.distance_m,
            "access_class": senders.access_class,
            "side": senders.side,
            "indoors": sites.indoors(senders.ues),
            "age": senders.age,
            "pilot": senders.pilot % cell.num_pilots,
            "power": played.outcome.power,
            "total_estimate": played.outcome.total_estimate,
            "collided": played.outcome.collided,
            "repeated": played.outcome.repeated,
            "sinr": played.sinr() if played.has_sinr and cell.receiver.heeds_powers else None,
            "memory": senders.memory,
            "drops": played.drops,
        }
        return totals, notes | {"events": events}

"""The scenario's floats that can change between two blocks of `step`, as traced values.

A UE that is waiting keeps the wait that it drew.
"""

import dataclasses
from collections.abc import Mapping
from typing import TypeVar

import jax.numpy as jnp
from jax import Array

from jaxra.model.access.rules import Access
from jaxra.model.cell import Cell
from jaxra.model.channel.ues import NEPER_PER_DB
from jaxra.model.receivers.decoders import Threshold
from jaxra.model.scenario import Scenario
from jaxra.model.traffic import sources
from jaxra.model.traffic.births import RandomBirths
from jaxra.run.stepping import State, with_births_redrawn

ADJUSTABLE = (
    "activation_probability", "correlation", "power_backoff_db", "min_sinr_db", "bs_power_db",
    "neighbour_power", "retry_probability", "backoff_ms", "dead_time_ms", "deadline_ms", "barring_factor",
    "barring_time_ms", "barring_load", "miss_probability", "handshake_ms", "msg3_loss", "msg4_loss",
    "msg3_round_trip_ms", "msg4_round_trip_ms", "contention_timer_ms", "residual_db",
    "detection_threshold_db",
)  # fmt: skip
"""The parameters that may change in mid-run. The others shape the UEs, or the blocks themselves."""
_LEAST = 1e-30
"""The number that stands for 0 under a logarithm or a quotient."""
Part = TypeVar("Part")


def adjusted(state: State, scenario: Scenario, values: Mapping[str, Array]) -> State:
    """The state with these values. It must come from a scenario in which each of them acts."""
    cell = _radio_with(state._run.cell, values)
    cell = dataclasses.replace(cell, access=_access_with(cell.access, scenario, values))
    if (chance := values.get("activation_probability")) is None:
        return dataclasses.replace(state, _run=state._run._replace(cell=cell))
    cell = _with(cell, devices=cell.devices and _with(cell.devices, births=RandomBirths(chance)))
    run = state._run._replace(cell=cell, source=sources.with_chance(state._run.source, chance))
    return with_births_redrawn(dataclasses.replace(state, _run=run))


def _with(part: Part, **changes: object) -> Part:
    """A tuple or a dataclass, with those changes that are not None."""
    changes = {name: value for name, value in changes.items() if value is not None}
    if not changes:
        return part
    return part._replace(**changes) if hasattr(part, "_replace") else dataclasses.replace(part, **changes)  # type: ignore[type-var]


def _radio_with(cell: Cell, values: Mapping[str, Array]) -> Cell:
    def from_db(name: str) -> Array | None:
        return jnp.exp(values[name] * NEPER_PER_DB) if name in values else None

    min_sinr = from_db("min_sinr_db")
    backoff_db = values.get("power_backoff_db")
    return _with(
        cell,
        correlation=values.get("correlation"),
        log_backoff=None if backoff_db is None else jnp.maximum(backoff_db * NEPER_PER_DB, _LEAST),
        bs_power=from_db("bs_power_db"),
        receiver=_with(
            cell.receiver,
            decoder=None if min_sinr is None else Threshold(min_sinr),
            residual=from_db("residual_db"),
            threshold=from_db("detection_threshold_db"),
        ),
        neighbours=_with(cell.neighbours, scale=values.get("neighbour_power")),
    )


def _access_with(access: Access, scenario: Scenario, values: Mapping[str, Array]) -> Access:
    def in_blocks(name: str) -> Array | None:
        return values[name] / scenario.block_ms if name in values else None

    def log_of(name: str) -> Array | None:
        return jnp.log(jnp.maximum(values[name], _LEAST)) if name in values else None

    backoff = access.backoff
    if "retry_probability" in values:
        backoff = backoff._replace(log_wait_chance=jnp.log1p(-values["retry_probability"]))
    if (dead := in_blocks("dead_time_ms")) is not None:
        backoff = backoff._replace(dead_blocks=jnp.maximum(jnp.ceil(dead - 1e-6) - 1, 0).astype(jnp.int32))
    if backoff.timed is not None:
        times_ms = [values.get(name, getattr(scenario, name)) for name in ("dead_time_ms", "backoff_ms")]
        backoff = backoff._replace(timed=jnp.array(times_ms, float) / scenario.block_ms)

    deadline = access.deadline
    if (blocks := in_blocks("deadline_ms")) is not None:
        deadline = _with(deadline, blocks=(blocks + 1e-6).astype(jnp.int32), ms=values["deadline_ms"])
    barring = _with(
        access.barring,
        factor=values.get("barring_factor"),
        time_blocks=in_blocks("barring_time_ms"),
        target_senders=values["barring_load"] * scenario.num_pilots if "barring_load" in values else None,
    )
    messages = access.handshake.messages
    if messages is not None:
        messages = _with(
            messages,
            msg3=_with(
                messages.msg3, log_loss=log_of("msg3_loss"), round_trip_ms=values.get("msg3_round_trip_ms")
            ),
            msg4=_with(
                messages.msg4, log_loss=log_of("msg4_loss"), round_trip_ms=values.get("msg4_round_trip_ms")
            ),
            timer_ms=values.get("contention_timer_ms"),
        )
    handshake = _with(
        access.handshake,
        log_miss=log_of("miss_probability"),
        duration_ms=values.get("handshake_ms"),
        messages=messages,
    )
    return access._replace(backoff=backoff, deadline=deadline, barring=barring, handshake=handshake)

"""Scores in the engine: their values in each turn, and their dry run on made-up UEs."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxra.backend import compiling, forms, tracing
from jaxra.engine import block, inspection
from jaxra.engine.inspection import MadeUp
from jaxra.engine.turn import Turn
from jaxra.errors import InputError
from jaxra.model.cell import Cell
from jaxra.model.scenario import Scenario
from jaxra.rules.protocol import Protocol
from jaxra.rules.scores import Ending, InspectedScores, ScoreInspection, Scores, Scoring


def scores_after(played: Turn, scoring: Scoring, *, costs_so_far: Array) -> tuple[Array, Array]:
    """What each due UE scores if its packet ends now, [senders, scores], and that packet's costs.

    Args:
        costs_so_far: the Σ ρ and the last ρ of each UE's latest packet before this turn, [senders, 2].
    """
    senders = played.senders
    history = played.history
    earlier_attempts = jnp.asarray(senders.attempt) - 1
    spent, last_power = jnp.where(earlier_attempts[:, None] > 0, costs_so_far, 0).T
    spent += played.spent
    last_power = jnp.where(history.attempts, played.outcome.power, last_power)
    handshake_ms = 0 if played.handshake_ms is None else history.admitted * played.handshake_ms
    ending = Ending(
        admitted=history.admitted,
        attempts=earlier_attempts + history.attempts,
        delay_blocks=jnp.asarray(senders.waited),
        delay_ms=senders.waited * jnp.asarray(scoring.block_ms) + handshake_ms,
        energy=spent * scoring.pilot_length,
        power=last_power,
        _sinr=played.sinr,
    )
    ue = played.view()
    values = [jnp.asarray(score(ue, ending), float) for score in scoring.scores.functions.values()]
    by_score = [jnp.broadcast_to(each, spent.shape) for each in values]
    return jnp.stack(by_score, axis=1), jnp.stack([spent, last_power], axis=1)


def scoring_of(
    protocol: Protocol, cell: Cell, scenario: Scenario, traces: tracing.TraceCache
) -> Scoring | None:
    """The scenario's scores after their dry run; None if it has none."""
    scores = scenario._scores
    if not scores.functions:
        return None
    findings = () if compiling.jit_disabled() else traces.once(_inspected, protocol, cell, scores=scores)
    return Scoring(
        InspectedScores(scores.functions, findings),
        block_ms=float(scenario.block_ms),
        pilot_length=float(scenario.network.decoding.pilot_length),
    )


def probe(protocol: Protocol, cell: Cell) -> dict[str, list[float]]:
    """For each of a cell's scores, a checksum of what it gives on the made-up UEs."""
    found = compiling.call(_dry_run_of_all, protocol, cell, inspection.made_up_ues(cell.num_pilots))
    return {name: inspection.checksums(values) for name, values in found.items()}


def _dry_run_of_all(protocol: Protocol, cell: Cell, made_up: MadeUp) -> dict[str, Array]:
    assert cell.scoring is not None
    functions = cell.scoring.scores.functions
    return {name: _on_made_up_ues(protocol, cell, made_up, name, functions[name])() for name in functions}


def _inspected(protocol: Protocol, cell: Cell, *, scores: Scores) -> tuple[ScoreInspection, ...]:
    return tuple(_inspection_of(protocol, cell, name, score) for name, score in scores.functions.items())


def _inspection_of(
    protocol: Protocol, cell: Cell, name: str, score: Callable[..., object]
) -> ScoreInspection:
    made_up = inspection.made_up_ues(cell.num_pilots)
    mixes_ues = False

    def dry_run(protocol: Protocol, cell: Cell, made_up: MadeUp) -> Array:
        nonlocal mixes_ues
        call = _on_made_up_ues(protocol, cell, made_up, name, score)
        values = call()
        mixes_ues = tracing.mixes_along(call, len(values), apart_from=jax.tree.leaves((protocol, cell)))
        return values

    with forms.use(forms.ACCELERATOR):
        traced = tracing.traced_with_current_arrays(dry_run, protocol, cell, made_up)
        digest = tracing.digest_of_trace(traced)
    reads = tracing.inputs_read_by(traced.jaxpr, protocol, cell, made_up)[2]
    inputs = tuple(sorted(each for each, read in reads.items() if any(jax.tree.leaves(read))))
    return ScoreInspection(name, digest, inputs, mixes_ues)


def _on_made_up_ues(
    protocol: Protocol, cell: Cell, made_up: MadeUp, name: str, score: Callable[..., object]
) -> Callable[[], Array]:
    """A function for what the score gives the made-up UEs, which names the score if that is at fault."""
    subject = f"score {name}: its function"

    def sinr() -> Array:
        names_pilots = cell.rules is not None and cell.rules.names_pilots
        if obstacle := block.sinr_obstacle(protocol, cell, names_pilots=names_pilots):
            raise InputError(f"{subject} reads ending.sinr, but {obstacle}")
        return made_up["sinr"]

    state = jax.tree.map(jnp.asarray, protocol.initial_state(cell.tables))
    ue = inspection.made_up_view(protocol, cell, made_up, state)
    ending = Ending(
        admitted=made_up["admitted"],
        attempts=made_up["attempt"],
        delay_blocks=made_up["waited"],
        delay_ms=made_up["interference"],
        energy=made_up["received_power"],
        power=made_up["spare_luck"],
        _sinr=sinr,
    )

    def call() -> Array:
        values = inspection.one_for_each_ue(subject, inspection.with_advice(subject, score, ue, ending))
        if jnp.iscomplexobj(values):
            raise InputError(f"{subject} must return real numbers")
        return jnp.broadcast_to(values, ue.gain.shape)

    return call

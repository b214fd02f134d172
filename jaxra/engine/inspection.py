"""A dry run of a protocol's rules on made-up UEs, before any compiling.

It explains the mistakes that would otherwise surface deep inside the scan, and finds what the rules read
and compute. Their source text cannot tell: a rule may close over a number, or read a global.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxra.arrays import UserTree
from jaxra.backend import compiling, devices, forms, tracing
from jaxra.engine.station import for_each
from jaxra.errors import InputError
from jaxra.model.cell import Cell, RuleInspection
from jaxra.model.receivers.sinr import SinrReceiver
from jaxra.rules import fields
from jaxra.rules.protocol import Protocol, overrides
from jaxra.rules.views import UE, Attempt, Contest, Heard, Observation, Setback, Verdict, first_memory

_TRIALS = 64
_UES = 2048
_FOR_ONE_UE = (
    "power", "repeat", "hold_back", "choose_pilot", "choose_wait", "natural_set", "remember", "after_attempt",
)  # fmt: skip
MadeUp = dict[str, UserTree]
_ADVICE: dict[type[Exception], str] = {
    jax.errors.TracerBoolConversionError: (
        "uses an array or a float parameter in a Python if, and, or, min or max; "
        "write jnp.where(condition, a, b), &, |, jnp.minimum or jnp.maximum"
    ),
    jax.errors.TracerArrayConversionError: (
        "passes an array to NumPy; write jnp.minimum for np.minimum, and so on, with import jax.numpy as jnp"
    ),
    jax.errors.ConcretizationTypeError: (
        "turns an array into a Python number, as float() and math do; use jax.numpy's functions"
    ),
    jax.errors.TracerIntegerConversionError: "indexes a list with an array; write jnp.asarray(list)[index]",
}


def traceable(
    protocol: Protocol, cell: Cell, traces: tracing.TraceCache
) -> tuple[Protocol, RuleInspection | None]:
    """The protocol in a form that runs under `jit`, and its dry run's findings; None with `jit` off."""
    if compiling.jit_disabled():
        return protocol, None
    try:
        return protocol, traces.once(_read, protocol, cell)
    except InputError:
        frozen = fields.with_static_arrays(protocol)
        if fields.leaf_names(frozen) == fields.leaf_names(protocol):
            raise
    return frozen, traces.once(_read, frozen, cell)


def probe(protocol: Protocol, cell: Cell) -> list[float]:
    """Checksums of what the rules give on the made-up UEs. Unlike a digest, they outlast an upgrade."""
    outputs = compiling.call(_dry_run, protocol, cell, made_up_ues(cell.num_pilots))
    return checksums((outputs, cell.tables))


def checksums(outputs: UserTree) -> list[float]:
    sums = []
    for values in jax.tree.leaves(outputs):
        flat = np.arcsinh(
            np.nan_to_num(np.abs(values) if np.iscomplexobj(values) else np.asarray(values, float))
        )
        weights = np.random.default_rng(0).uniform(0.5, 1.5, flat.size)
        sums.append(float(weights @ flat.ravel()) / max(flat.size, 1))
    return sums


def admit_alike(first: Protocol, second: Protocol, num_pilots: int) -> bool:
    """Whether two protocols compute step 3 by the same operations, under either kind of receiver.

    Equal verdicts on made-up UEs would not prove it, since rules may differ only for UEs that are not there.
    """
    if not (overrides(first, "admit") or overrides(second, "admit")):
        return True

    def operations(protocol: Protocol) -> str:
        def verdicts(made_up: MadeUp) -> tuple[list[Verdict], MadeUp]:
            contests = (
                _made_up_contest(made_up, by_sinr=by_sinr, access_class=made_up["access_class"])
                for by_sinr in (False, True)
            )
            found = (_expect(protocol, "admit", _call(protocol, "admit", each), Verdict) for each in contests)
            # Returning the inputs keeps the unread ones in the program, so that each keeps its number.
            return [each._replace(downlink_bits=None) for each in found], made_up

        with forms.use(forms.ACCELERATOR):
            return tracing.digest_of_trace(jax.jit(verdicts).trace(made_up_ues(num_pilots)))

    return devices.outside_any_trace(lambda: operations(first) == operations(second))


def _read(protocol: Protocol, cell: Cell) -> RuleInspection:
    made_up = made_up_ues(cell.num_pilots)
    mixing: list[str] = []
    dry_run = functools.partial(_dry_run, mixing=None if _is_built_in(protocol) else mixing)
    with forms.use(forms.ACCELERATOR):
        traced = tracing.traced_with_current_arrays(dry_run, protocol, cell, made_up)
        digest = tracing.digest_of_trace(traced)
    parameters, _, inputs = tracing.inputs_read_by(traced.jaxpr, protocol, cell, made_up)
    reads = {name: jax.tree.leaves(getattr(parameters, name)) for name in fields.leaf_names(protocol)}
    most_copies, hides_copies, names_pilots = _copies(protocol, made_up)
    return RuleInspection(
        digest=digest,
        inputs=tuple(sorted(name for name, read in inputs.items() if any(jax.tree.leaves(read)))),
        idle_parameters=tuple(name for name, read in reads.items() if read and not any(read)),
        most_copies=most_copies,
        hides_copies=hides_copies,
        names_pilots=names_pilots,
        mixing_rules=tuple(dict.fromkeys(mixing)),
    )


def _is_built_in(protocol: Protocol) -> bool:
    """Whether jaxra defines the protocol. Its rules are then surely elementwise, which spares a trace."""
    return type(protocol).__module__.startswith("jaxra.protocols.")


def _copies(protocol: Protocol, made_up: MadeUp) -> tuple[int, bool, bool]:
    """The most pilots of one attempt, whether `admit` hides where its copies are, and whether it says so."""
    if not overrides(protocol, "admit"):
        return 1, False, False
    most = [1]

    def decoder(sends: Array, pilot: Array) -> Array:
        most.append(len(sends))
        return sends.any(axis=0)

    def admit(protocol: Protocol, made_up: MadeUp) -> Verdict:
        return protocol.admit(
            _made_up_contest(made_up, by_sinr=False)._replace(decoder=jax.tree_util.Partial(decoder))
        )

    with forms.use(forms.ACCELERATOR):
        verdict = jax.eval_shape(admit, protocol, made_up)
    counts_copies = verdict.sent.dtype != bool
    return max(*most, 1 + counts_copies), max(most) > 1 and verdict.pilots is None, verdict.pilots is not None


@functools.lru_cache(maxsize=8)
def made_up_ues(num_pilots: int) -> MadeUp:
    """The made-up UEs, over the ranges met in practice. Stored studies hold their checksums: change none."""
    rng = np.random.RandomState(0)  # the legacy generator, whose stream NumPy has frozen
    own = 10 ** rng.uniform(-2, 5, _UES)
    trial = np.arange(_UES, dtype=np.int32) % _TRIALS
    return {
        "gain": 10 ** rng.uniform(-2, 5, _UES),
        "luck": rng.uniform(1e-6, 1, _UES),
        "attempt": rng.geometric(0.25, _UES).astype(np.int32),
        "num_antennas": 100.0,
        "own": own,
        "total": own * (1 + 10 ** rng.uniform(-2, 2, _UES)),
        "interference": rng.uniform(0, 40, _UES),
        "mean_uplink": rng.uniform(0, 40, _TRIALS),
        "trial": trial,
        "repeats": rng.uniform(size=_UES) < 0.4,
        "repeaters": rng.randint(1, 4, _UES).astype(np.int32),
        "second_luck": rng.uniform(1e-6, 1, _UES),
        "pilot": (trial * num_pilots + rng.randint(num_pilots, size=_UES)).astype(np.int32),
        "energy": 10 ** rng.uniform(0, 4, (_TRIALS, num_pilots)),
        "access_class": rng.randint(720, size=_UES).astype(np.int32),
        "waited": rng.geometric(0.02, _UES).astype(np.int32) - 1,
        "counts": tuple(rng.randint(720, size=(3, _TRIALS)).astype(np.int32)),
        "received_power": 10 ** rng.uniform(-2, 5, _UES),
        "spare_luck": rng.uniform(1e-6, 1, _UES),
        "decoded": rng.uniform(size=_UES) < 0.5,
        "sinr": 10 ** rng.uniform(-2, 3, _UES),
        "age": rng.geometric(0.005, _UES).astype(np.int32),
        "queued": rng.randint(1, 5, _UES).astype(np.int32),
        "block": np.int32(1234),
        "admitted": rng.uniform(size=_UES) < 0.5,
    }


def _dry_run(
    protocol: Protocol, cell: Cell, made_up: MadeUp, mixing: list[str] | None = None
) -> dict[str, UserTree]:
    """What each of the protocol's rules gives on the made-up UEs.

    Args:
        mixing: a list that gets each rule for one UE that combines the values of several.
    """

    def call(rule: str, *arguments: object) -> UserTree:
        output = _call(protocol, rule, *arguments)
        if mixing is not None and rule in _FOR_ONE_UE and overrides(protocol, rule):
            shared = jax.tree.leaves((protocol, cell))
            if tracing.mixes_along(lambda: getattr(protocol, rule)(*arguments), _UES, apart_from=shared):
                mixing.append(rule)
        return output

    state = jax.tree.map(jnp.asarray, call("initial_state", cell.tables))
    ue = made_up_view(protocol, cell, made_up, state)
    heard = Heard(
        own=made_up["own"], total=made_up["total"], interference=made_up["interference"], _softness=0.0
    )
    contest = _made_up_contest(
        made_up, by_sinr=isinstance(cell.receiver, SinrReceiver), access_class=ue.access_class
    )
    outputs = {
        "power": _per_ue(protocol, "power", call("power", ue)),
        "repeat": _per_ue(protocol, "repeat", call("repeat", ue, heard)),
        # Stored checksums know a Verdict without its pilots.
        "admit": _expect(protocol, "admit", call("admit", contest), Verdict)._replace(pilots=None),
        "report": _expect(protocol, "report", call("report", state), dict),
    }
    for rule, arguments in protocol._further_rules(contest).items():
        outputs[rule] = _expect(protocol, rule, call(rule, *arguments), Verdict)
    setback = Setback(
        power=made_up["luck"],
        total=made_up["total"],
        repeated=made_up["repeats"],
        collided=made_up["repeaters"] > 1,
    )
    for rule, arguments in (("hold_back", ()), ("choose_pilot", ()), ("choose_wait", (setback,))):
        if overrides(protocol, rule):
            outputs[rule] = _per_ue(protocol, rule, call(rule, ue, *arguments))
    if overrides(protocol, "natural_set"):
        outputs["natural_set"] = call("natural_set", ue)
        if getattr(outputs["natural_set"], "shape", None) != ue.ap_gains.shape:
            raise InputError(
                f"protocol {protocol.name}: its natural_set rule must return an array like ue.ap_gains"
            )
    if overrides(protocol, "remember"):
        if ue.memory is None:
            raise InputError(f"protocol {protocol.name}: its remember rule needs an initial_memory")
        outputs["remember"] = _like(protocol, "remember", call("remember", ue, setback), ue.memory)
    if overrides(protocol, "after_attempt"):
        if ue.memory is None:
            raise InputError(f"protocol {protocol.name}: its after_attempt rule needs an initial_memory")
        attempt = Attempt(
            **vars(setback),
            pilot=made_up["pilot"] % cell.num_pilots,
            admitted=made_up["admitted"],
            luck=made_up["spare_luck"],
            pilot_luck=made_up["second_luck"],
            wait_blocks=made_up["queued"],
        )
        outputs["after_attempt"] = _like(
            protocol, "after_attempt", call("after_attempt", ue, attempt), ue.memory
        )
    if state is not None:
        outputs["observe"] = _observed(protocol, cell, made_up, state)
    elif overrides(protocol, "observe_block"):
        raise InputError(f"protocol {protocol.name}: its observe_block rule needs an initial_state")
    return outputs


def made_up_view(protocol: Protocol, cell: Cell, made_up: MadeUp, state: UserTree) -> UE:
    def ap_gains() -> Array:
        shares = made_up["spare_luck"][:, None] * jnp.arange(1.0, 1 + cell.responder.num_arrays) % 1
        return made_up["gain"][:, None] * shares

    class_edges = cell.access.class_edges
    newcomer = UE(
        gain=made_up["gain"],
        luck=made_up["luck"],
        num_pilots=cell.num_pilots,
        num_antennas=made_up["num_antennas"],
        broadcast=None,
        tables=cell.tables,
        _attempt=made_up["attempt"],
        access_class=made_up["access_class"] % (1 if class_edges is None else class_edges.size + 1),
        _ap_gains=ap_gains,
    )
    if (is_other := protocol._is_other(cell.tables, made_up["spare_luck"], None)) is not None:
        newcomer = dataclasses.replace(newcomer, _is_other=is_other)
    memory = None
    if overrides(protocol, "initial_memory"):
        memory = first_memory(functools.partial(_call, protocol, "initial_memory"), newcomer)
    return dataclasses.replace(
        newcomer,
        memory=memory,
        broadcast=for_each(state, _UES),
        waited=made_up["waited"],
        second_luck=made_up["second_luck"],
        age=made_up["age"],
        queued=made_up["queued"],
        block=made_up["block"],
    )


def _made_up_contest(made_up: MadeUp, *, by_sinr: bool, access_class: Array | int = 0) -> Contest:
    def draw(count: int) -> Array:
        return jnp.stack([jnp.roll(made_up["spare_luck"], shift) for shift in range(count)])

    def decoder(sends: Array, pilot: Array) -> Array:
        return (sends & jnp.take(made_up["decoded"], pilot % _UES)).any(axis=0)

    everyone = jnp.ones(_UES, bool)
    return Contest(
        trial=made_up["trial"],
        pilot=made_up["pilot"],
        active=everyone,
        repeats=made_up["repeats"],
        repeaters=made_up["repeaters"],
        decodable=everyone,
        luck=made_up["second_luck"],
        energy=made_up["energy"],
        interference=made_up["mean_uplink"],
        num_antennas=made_up["num_antennas"],
        received_power=made_up["received_power"],
        draw=jax.tree_util.Partial(draw),
        decoder=jax.tree_util.Partial(decoder) if by_sinr else None,
        access_class=access_class,
        measure=jax.tree_util.Partial(lambda sends, pilot: sends * made_up["sinr"]),
    )


def _observed(protocol: Protocol, cell: Cell, made_up: MadeUp, state: UserTree) -> UserTree:
    rule = "observe_block" if overrides(protocol, "observe_block") else "observe"
    idle, collided, admitted = (count % (cell.num_pilots + 1) for count in made_up["counts"])
    seen = Observation(made_up["energy"], idle=idle, collided=collided, admitted=admitted)

    def observe(seen: Observation) -> UserTree:
        return _call(protocol, rule, state, seen if rule == "observe_block" else seen.energy, cell.tables)

    return _like(protocol, rule, jax.vmap(observe)(seen), state)


def _call(protocol: Protocol, rule: str, *arguments: object) -> UserTree:
    return with_advice(f"protocol {protocol.name}: its {rule} rule", getattr(protocol, rule), *arguments)


def with_advice(subject: str, function: Callable[..., UserTree], *arguments: object) -> UserTree:
    """What a user's function gives. JAX's errors become a sentence that begins with `subject`."""
    try:
        return function(*arguments)
    except tuple(_ADVICE) as error:
        advice = next(text for kind, text in _ADVICE.items() if isinstance(error, kind))
        raise InputError(f"{subject} {advice}") from error
    except ValueError as error:
        if "truth value of an array" not in str(error):
            raise
        # JAX's own advice, any() or all(), would mix the UEs.
        named = InputError(f"{subject} {_ADVICE[jax.errors.TracerBoolConversionError]}")
        raise named.with_traceback(error.__traceback__) from None


def _per_ue(protocol: Protocol, rule: str, value: object) -> Array:
    return one_for_each_ue(f"protocol {protocol.name}: its {rule} rule", value)


def one_for_each_ue(subject: str, value: object) -> Array:
    if value is None:
        raise InputError(f"{subject} returned None; end it with return")
    is_number = isinstance(value, jax.Array | np.ndarray | np.generic | float | int)
    if not is_number or jnp.shape(cast(ArrayLike, value)) not in ((), (1,), (_UES,)):
        raise InputError(f"{subject} must return one number, or one for each UE; write it elementwise")
    return jnp.asarray(value)


def _expect(protocol: Protocol, rule: str, value: UserTree, kind: type) -> UserTree:
    if not isinstance(value, kind):
        raise InputError(
            f"protocol {protocol.name}: its {rule} rule must return a {kind.__name__}, "
            f"got {type(value).__name__}"
        )
    return value


def _like(protocol: Protocol, rule: str, value: UserTree, before: UserTree) -> UserTree:
    got = jax.tree.structure(value)
    if got != jax.tree.structure(before):  # type: ignore[operator]
        raise InputError(
            f"protocol {protocol.name}: its {rule} rule must return the same structure as it was given, "
            f"{jax.tree.structure(before)}, got {got}"
        )
    return value

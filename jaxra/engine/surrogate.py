"""The retry loop's steady state as a differentiable fixed point.

A UE of gain rank x that succeeds with chance s(x) per attempt makes A(x) = (1 − (1 − s)^L) / s attempts.
So a pilot holds Poisson(Λ) contenders, Λ = K0 Pa E[A] / τp, whose ranks have a density ∝ A. Sample pilots
from that law go through steps 1 and 2 of the real block, and contender k succeeds with chance
r_k Π_{j≠k} (1 − r_j). That gives s again. docs/methods.md says what this leaves out.

If the rules read the attempt's number l, there is an s_l(x) for each, and A_l(x) = Π_{j<l} (1 − s_j(x)).

Under one round of the mean SINR, step 3 gives each sampled contender a chance of being decoded.
The others on its pilot repeat by a draw, and the gradient follows the chance of that draw. What the other
pilots leak comes from their law at the current load, so it moves smoothly with the protocol.
"""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from jaxra.arrays import Number, UserTree, Values
from jaxra.backend import draws
from jaxra.backend.indexing import sum_by, sums_by, take
from jaxra.engine import block
from jaxra.engine.randomness import Label, Noise, draw_ambient
from jaxra.engine.senders import Senders, neighbour_level
from jaxra.engine.station import for_each
from jaxra.model.cell import Cell
from jaxra.model.channel.radio import NUM_DECILES
from jaxra.model.channel.ues import UEs, blur_gain
from jaxra.model.receivers.mean_sinr import MeanSinr, PilotSums
from jaxra.model.receivers.sinr import SinrReceiver
from jaxra.model.scenario import Scenario
from jaxra.rules.protocol import Protocol
from jaxra.rules.views import smoothly_above

_GRID = np.append(0, np.geomspace(1e-3, 1e12, 127))
"""Leaks over the noise. Neighbouring points differ by a third."""
_LEAST_CHANCE = 1e-6
_NODES = 33
RANK_STEP = 1 / (_NODES - 1)
_LEVELS = 1024
_DOWNLINK_LEVELS = 16
_MIX_ROUNDS = 8
"""Each draws the contenders anew from the mix of the round before."""
_LOAD_ROUNDS = 24
_EVEN_SHARE = 0.15
"""Of the attempt numbers, this share is drawn evenly."""
_POOLED_NODES = 6
_POOLED_WEIGHT = 0.5


class ContenderSample(NamedTuple):
    """The contenders on the sample pilots, [contenders], and those pilots, [pilots]."""

    pilot: Array
    power: Array
    """ρ β."""
    repeat_chance: Array
    decision_luck: Array
    leak_luck: Array
    floor: Array
    """1 + ω, [pilots]."""
    pilot_weight: Array
    """In proportion to each pilot's chance at the current load, [pilots]."""


class Judged(NamedTuple):
    square: Array
    least_square: Array
    """A contender that repeats is decoded if its p² is above this."""
    weight: Array
    """It is 1, with the slope of the chance of the others' decisions."""


def judge(sample: ContenderSample, sinr: MeanSinr, min_sinr: Number) -> Judged:
    pilot = sample.pilot
    num_pilots = sample.floor.size
    repeats = sample.decision_luck < sample.repeat_chance
    log_chance = jnp.log(jnp.where(repeats, sample.repeat_chance, 1 - sample.repeat_chance) + _LEAST_CHANCE)
    score = log_chance - lax.stop_gradient(log_chance)
    pilot_score = sum_by(pilot, score, num_pilots)

    sent = repeats * sample.power
    sums = PilotSums.of(sent, pilot=pilot, size=num_pilots)
    law = _on_grid(sinr.leak(sums, sample.floor), sample.pilot_weight * jnp.exp(pilot_score))
    from_other_pilots = _quantile(_sum_of(law, sinr.num_pilots - 1), sample.leak_luck)

    with_own = PilotSums(*(take(each, pilot) for each in sums)).joined_by(sample.power - sent)
    floor = take(sample.floor, pilot)
    leaks = from_other_pilots + sinr.leak(with_own, floor)
    return Judged(
        square=sample.power**2,
        least_square=sinr.least_square(with_own, floor=floor, leaks=leaks, min_sinr=min_sinr),
        weight=jnp.exp(take(pilot_score, pilot) - score),
    )


def _on_grid(values: Array | np.ndarray, weights: Array) -> Array:
    """A law on the grid. Each value is shared between its two neighbours, in the way that keeps the mean."""
    numpy = np if isinstance(values, np.ndarray) else jnp
    below = numpy.clip(numpy.searchsorted(_GRID, values, side="right") - 1, 0, _GRID.size - 2)
    upper = numpy.minimum((values - numpy.take(_GRID, below)) / numpy.take(np.diff(_GRID), below), 1)
    lower_part, upper_part = sums_by(jnp.asarray(below), (weights * (1 - upper), weights * upper), _GRID.size)
    return (lower_part + jnp.roll(upper_part, 1)) / weights.sum()


def _sum_of(law: Array, count: int) -> Array:
    """The law of the sum of `count` independent draws."""
    if count <= 1:
        return law if count else jnp.zeros_like(law).at[0].set(1)
    first = _sum_of(law, count - 1 if count % 2 else count // 2)
    second = law if count % 2 else first
    return _on_grid(np.add.outer(_GRID, _GRID).reshape(-1), jnp.outer(first, second).reshape(-1))


def _quantile(law: Array, share: Array) -> Array:
    """Each point's chance is spread to halfway to its neighbours."""
    edges = np.concatenate([[0], (_GRID[:-1] + _GRID[1:]) / 2, _GRID[-1:]])
    # No step of the running sum is 0, which keeps the slopes finite.
    return jnp.interp(share, jnp.cumsum(jnp.append(0, law + _LEAST_CHANCE)), edges)


class Design(NamedTuple):
    """The sample pilots, and the cell's UEs by gain rank. s and A live on 33 ranks, linear in between."""

    sizes: Values
    """Contenders on each sample pilot, [pilots]."""
    pilot: Values
    """The pilot of each contender, [contenders]."""
    size_counts: Values
    """Sample pilots of each size, [largest + 1]."""
    log_gain: Values
    """At evenly spaced ranks."""
    log_neighbour_gain: Values
    """[nodes, equally likely values]."""
    ring_mix: Values
    """The share of each ring's UEs at each node, [rings that hold UEs, nodes]."""
    decile_mix: Values
    attempt_numbers: Values | None
    """1 to L if the rules tell them apart. Otherwise the arrays over [attempts] have one entry for all."""


class SteadyState(NamedTuple):
    """Smooth counterparts of the metrics of a Result."""

    failure_probability: Array
    mean_attempts: Array
    contenders_per_pilot: Array
    mean_power: Array
    energy: Array
    worst_ring_failure: Array
    failure_by_ring: Array


class _Sums(NamedTuple):
    """Sums over the sample's contenders, [nodes, attempts, pilot size], and its pilots, [pilot size]."""

    weight: Array
    success: Array
    power: Array
    log_energy: Array


def design(
    scenario: Scenario, cell: Cell, max_load: float, num_contenders: int, *, by_attempt: bool = False
) -> Design:
    """Sample pilots that cover every Λ up to `max_load`. Their sizes are even in √n, as Poisson laws are."""
    largest = math.ceil(max_load + 4 * math.sqrt(max_load) + 4)
    sizes = np.arange(largest + 1)
    shares = 1 / np.sqrt(sizes + 1)
    size_counts = np.ceil(shares * num_contenders / (shares @ sizes)).astype(int)
    size_counts[0] += -size_counts.sum() % scenario.num_pilots
    sizes = np.random.default_rng(0).permutation(np.repeat(sizes, size_counts)).astype(np.int32)

    sample = scenario.network.reference_ues()
    rank = (np.arange(sample.gain.size) + 0.5) / sample.gain.size
    node = np.rint(rank * (_NODES - 1)).astype(int)
    levels = (np.arange(_DOWNLINK_LEVELS) + 0.5) / _DOWNLINK_LEVELS
    neighbours = [np.quantile(sample.neighbour_gain[node == index], levels) for index in range(_NODES)]
    ring_mix = np.zeros((cell.ring_edges_m.size + 1, _NODES))
    np.add.at(ring_mix, (np.searchsorted(cell.ring_edges_m, sample.distance_m), node), 1)
    ring_mix = ring_mix[ring_mix.any(axis=1)]
    decile_mix = np.zeros((NUM_DECILES, _NODES))
    np.add.at(decile_mix, ((rank * NUM_DECILES).astype(int), node), NUM_DECILES / rank.size)
    return Design(
        sizes=sizes,
        pilot=np.repeat(np.arange(sizes.size, dtype=np.int32), sizes),
        size_counts=size_counts.astype(float),
        log_gain=np.interp(np.linspace(0.0005, 0.9995, 257), rank, np.log(sample.gain)),
        log_neighbour_gain=np.log(np.array(neighbours, float) + 1e-9),
        ring_mix=ring_mix / ring_mix.sum(axis=1, keepdims=True),
        decile_mix=decile_mix,
        attempt_numbers=np.arange(1, scenario.max_attempts + 1, dtype=np.int32) if by_attempt else None,
    )


class _Guess(NamedTuple):
    """What one round of the iteration hands to the next."""

    attempts: Array
    """A, [nodes, attempts]."""
    load: Array
    """Λ."""
    neighbour_level: Array


def solve(
    seed: draws.Seed, protocol: Protocol, cell: Cell, design: Design, softness: float, follows_mean: bool
) -> dict[str, Array]:
    """Iterate from overload to the fixed point, and name its metrics. Gradients flow through every round.

    Args:
        follows_mean: the neighbours send at the mean power of the round before.
    """

    def one_round(guess: _Guess, _: None) -> tuple[_Guess, tuple[Array, Array]]:
        load = guess.load
        level = guess.neighbour_level
        sums = _sample(seed, protocol, cell, design, guess, softness=softness)

        # Sums by pilot size can be weighted for any Λ, so settling Λ needs no new sample.
        def settle(load: Array, _: None) -> tuple[Array, None]:
            success = _at_load(sums.success, sums, design, load)
            return cell.arrivals_per_pilot * _mean(_attempts(success, cell)), None

        load, _ = lax.scan(settle, load, length=_LOAD_ROUNDS)
        success = _at_load(sums.success, sums, design, load)
        attempts = _attempts(success, cell)
        power = _at_load(sums.power, sums, design, load)
        if follows_mean:
            level = _mean(power * attempts) / _mean(attempts)
        return _Guess(attempts, load, level), (success, power)

    # A mix that is short of strong UEs starts near the answer for SUCRe, whose mix settles slowly.
    # Under power control the mix hardly matters, and one round forgets the start.
    mix = 1 + (cell.access.max_attempts - 1) * (1 - jnp.linspace(0, 1, _NODES) ** 3) ** 2
    mix = jnp.outer(mix, jnp.ones(1 if design.attempt_numbers is None else design.attempt_numbers.size))
    overload = jnp.asarray(cell.access.max_attempts, float) * cell.arrivals_per_pilot
    start = _Guess(mix, overload, neighbour_level(protocol, cell, None))
    (attempts, load, level), (success, power) = lax.scan(one_round, start, length=_MIX_ROUNDS)
    failure = jnp.exp(_log_failure(success[-1], cell))
    spent = _mean(power[-1] * attempts)
    by_ring, by_decile = (
        jnp.matmul(mix, failure[:, 0], precision="highest") for mix in (design.ring_mix, design.decile_mix)
    )
    return {
        "failure_probability": _mean(failure),
        "mean_attempts": _mean(attempts),
        "contenders_per_pilot": load,
        "mean_power": spent / _mean(attempts),
        "neighbour_level": level,
        "energy": spent * cell.num_pilots,
        "worst_ring_failure": by_ring.max(),
        "failure_by_ring": by_ring,
        "worst_decile_failure": by_decile.max(),
        "failure_by_decile": by_decile,
    }


def load_curve(
    seed: draws.Seed, protocol: Protocol, cell: Cell, design: Design, loads: Array, state: UserTree
) -> tuple[Array, Array]:
    """For each Λ in `loads`: the arrivals per pilot that sustain it, and E[log ‖y‖² / M].

    Args:
        state: the BS's, a pytree of scalars that stays as it is.
    """
    level = neighbour_level(protocol, cell, for_each(state, 1)).reshape(())

    def one_round(attempts: Array, load: Array) -> tuple[Array, tuple[Array, Array]]:
        sums = _sample(seed, protocol, cell, design, _Guess(attempts, load, level), softness=0.0, state=state)
        attempts = _attempts(_at_load(sums.success, sums, design, load), cell)
        chances = _poisson(load, len(sums.log_energy))
        log_energy = jnp.sum(chances * sums.log_energy / design.size_counts) / chances.sum()
        return attempts, (load / _mean(attempts), log_energy)

    # The loads rise, so each one starts from the mix of the one before, and needs few rounds.
    _, curves = lax.scan(one_round, jnp.ones((_NODES, 1)), jnp.repeat(loads, 3))
    return curves[0][2::3], curves[1][2::3]


def under_rayleigh(cell: Cell) -> Cell:
    """The cell with the channel and the engine that the steady state is computed on."""
    return dataclasses.replace(cell, channel="rayleigh", antenna_axis=None)


class _Contenders(NamedTuple):
    """Those on the sample pilots, [contenders]."""

    ues: UEs
    attempt: Array | None
    weight: Array
    """The true chance of the other contenders' attempt numbers, over the chance they were drawn with."""
    log_ratio: Array
    """The logarithm of that quotient for its own number."""
    node: Array
    """The node at or below its rank."""
    upper: Array
    """How far its rank lies toward the next node, from 0 to 1."""


def _draw_contenders(seed: draws.Seed, cell: Cell, design: Design, attempts: Array) -> _Contenders:
    """A contender keeps its quantile in the mix, so its rank and gain move smoothly with the attempts."""
    pilot = jnp.asarray(design.pilot)
    density = attempts.sum(axis=1)
    cdf = jnp.concatenate([jnp.zeros(1), jnp.cumsum(density[:-1] + density[1:])])
    rank = jnp.interp((jnp.arange(_LEVELS) + 0.5) / _LEVELS, cdf / cdf[-1], jnp.linspace(0, 1, _NODES))
    hats = jnp.maximum(1 - jnp.abs(rank * (_NODES - 1) - jnp.arange(_NODES)[:, None]), 0)
    gains = jnp.exp(jnp.interp(rank, jnp.linspace(0, 1, design.log_gain.size), design.log_gain))
    neighbour_gains = jnp.exp(jnp.matmul(hats.T, design.log_neighbour_gain, precision="highest")).reshape(-1)

    kind = (draws.words(seed, Label.FREE.value, pilot.size)[0] % neighbour_gains.size).astype(jnp.int32)
    level = kind // _DOWNLINK_LEVELS
    gain = take(gains, level)
    ues = UEs.harmless(pilot.size)._replace(
        gain=gain,
        gain_estimate=blur_gain(seed, Label.FREE.value + 1, gain, cell.source.gain_error_std),
        neighbour_gain=take(neighbour_gains, kind),
    )
    position = take(rank, level) * (_NODES - 1)
    node = jnp.minimum(position.astype(jnp.int32), _NODES - 2)
    contenders = _Contenders(
        ues,
        attempt=None,
        weight=jnp.ones(pilot.size),
        log_ratio=jnp.zeros(pilot.size),
        node=node,
        upper=position - node,
    )
    if design.attempt_numbers is None:
        return contenders
    mix = jnp.matmul(hats.T, attempts, precision="highest")
    attempt, log_ratio = _draw_attempts(seed, mix / mix.sum(axis=1, keepdims=True), level)
    return contenders._replace(
        attempt=attempt, weight=_product_of_others(log_ratio, design), log_ratio=log_ratio
    )


def _product_of_others(logarithms: Array, design: Design) -> Array:
    """For each contender, over the others on its pilot."""
    pilot = jnp.asarray(design.pilot)
    return jnp.exp(take(sum_by(pilot, logarithms, design.sizes.size), pilot) - logarithms)


def _sample(
    seed: draws.Seed,
    protocol: Protocol,
    cell: Cell,
    design: Design,
    guess: _Guess,
    *,
    softness: float,
    state: UserTree = None,
) -> _Sums:
    """A block on the sample pilots."""
    attempts, load, level = guess
    pilot = jnp.asarray(design.pilot)
    sizes = jnp.asarray(design.sizes)
    contenders = _draw_contenders(seed, cell, design, attempts)
    senders = Senders(
        contenders.ues,
        trial=pilot // cell.num_pilots,
        pilot=pilot,
        attempt=contenders.attempt,
        active=pilot >= 0,
    )
    around = block.Surroundings(draw_ambient(seed, cell, sizes.size // cell.num_pilots), level, state)
    noise = Noise.draw(seed, pilot.size, cell.num_pilots)
    heard = block.listen(protocol, cell, senders, noise, around, softness)
    repeats = jnp.clip(heard.repeat_chance.astype(float), 0, 1)
    if isinstance(cell.receiver, SinrReceiver):
        by_size = _poisson(load, design.size_counts.size) / design.size_counts
        sample = ContenderSample(
            pilot=pilot,
            power=heard.power * contenders.ues.gain,
            repeat_chance=repeats,
            decision_luck=noise.decision,
            leak_luck=noise.second_luck,
            floor=jnp.repeat(heard.sent.floor, cell.num_pilots),
            pilot_weight=take(by_size, sizes) * jnp.exp(sum_by(pilot, contenders.log_ratio, sizes.size)),
        )
        judged = judge(sample, cell.receiver.mean_sinr(cell), cell.receiver.min_sinr)
        success = repeats * smoothly_above(judged.square, judged.least_square, softness)
        contenders = contenders._replace(weight=contenders.weight * judged.weight)
    else:
        success = repeats * _product_of_others(jnp.log(1 - (1 - 1e-6) * repeats), design) * heard.decodable

    num_attempts = attempts.shape[1]
    num_sizes = design.size_counts.size
    attempt_index = 0 if contenders.attempt is None else contenders.attempt - 1
    place = (contenders.node * num_attempts + attempt_index) * num_sizes + take(sizes, pilot)

    def by_node(values: Array) -> Array:
        weighted = contenders.weight * values
        shares = (weighted * (1 - contenders.upper), weighted * contenders.upper)
        below, above = sums_by(place, shares, _NODES * num_attempts * num_sizes)
        return (below + jnp.roll(above, num_attempts * num_sizes)).reshape(_NODES, num_attempts, num_sizes)

    return _Sums(
        weight=by_node(jnp.ones(pilot.size)),
        success=by_node(success),
        power=by_node(heard.power),
        log_energy=sum_by(sizes, jnp.log(heard.energy).reshape(-1), num_sizes),
    )


def _draw_attempts(seed: draws.Seed, chances: Array, level: Array) -> tuple[Array, Array]:
    """Each contender's attempt number, and the log of its true chance over the chance it was drawn with.

    A count has no slope, so the gradient goes through that ratio. Mixing in an even law keeps late attempts
    in the sample when few UEs reach them.

    Args:
        chances: [levels of gain, attempts].
    """
    count = chances.shape[1]
    proposal = lax.stop_gradient((1 - _EVEN_SHARE) * chances + _EVEN_SHARE / count)
    luck = draws.uniform(seed, Label.FREE.value + 2, level.size)
    index = (luck[:, None] > take(jnp.cumsum(proposal, axis=1)[:, :-1], level)).sum(axis=1, dtype=jnp.int32)
    return index + 1, take(jnp.log(chances / proposal + 1e-9).reshape(-1), level * count + index)


def _at_load(values: Array, sums: _Sums, design: Design, load: Array) -> Array:
    """The mean per attempt, [nodes, attempts], when pilots hold Poisson(load) contenders."""
    weights = _poisson(load, values.shape[2]) / design.size_counts
    weights = weights / weights[1:].max()
    total, count = ((each * weights).sum(axis=2) for each in (values, sums.weight))
    if design.attempt_numbers is None:
        return total / (count + 1e-12)
    # Split by attempt, a node may hold next to no contenders. It then leans on the nodes around it.
    near = np.maximum(1 - np.abs(np.subtract.outer(range(_NODES), range(_NODES))) / _POOLED_NODES, 1e-3)
    wide_total, wide_count = (jnp.matmul(near, each, precision="highest") for each in (total, count))
    return (total + _POOLED_WEIGHT * wide_total / (wide_count + 1e-12)) / (count + _POOLED_WEIGHT)


def _poisson(mean: Array, count: int) -> Array:
    n = jnp.arange(count, dtype=float)
    return jnp.exp(n * jnp.log(mean + 1e-12) - mean - gammaln(n + 1))


def _log_failure(success: Array, cell: Cell) -> Array:
    return cell.access.max_attempts * jnp.log1p(-_inside(success)).mean(axis=1, keepdims=True)


def _attempts(success: Array, cell: Cell) -> Array:
    if success.shape[1] == 1:
        return -jnp.expm1(_log_failure(success, cell)) / _inside(success)
    log_misses = jnp.log1p(-_inside(success))
    return jnp.exp(jnp.cumsum(log_misses, axis=1) - log_misses)


def _inside(chance: Array) -> Array:
    """Squeezed into (0, 1), where the logarithm and the quotient above have finite slopes."""
    return 1e-6 + (1 - 4e-6) * chance


def _mean(at_nodes: Array) -> Array:
    """Over the UEs, of the sum over the attempts."""
    return jnp.trapezoid(at_nodes.sum(axis=1), dx=RANK_STEP)

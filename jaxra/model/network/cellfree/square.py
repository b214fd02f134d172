"""A square area with access points (APs), and the UEs in it."""

import math
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxra.arrays import Count, Number, SenderApFloats, Values
from jaxra.backend import draws, loops
from jaxra.backend.indexing import stored, take
from jaxra.model.channel.ues import NEPER_PER_DB, NO_PATH, Source, UEs
from jaxra.model.declarations import Parameters
from jaxra.model.network.measured_cell import PopulationRows


class NaturalSums(NamedTuple):
    """The sums of a UE's gains over its natural set, and the largest of them."""

    gain: Array
    strongest_gain: Array
    root_gain: Array


class SquareUEs(NamedTuple):
    """What stays fixed over the attempts of a UE among APs. It begins with the fields of `UEs`.

    Its natural set C holds the APs that it hears above the noise, or else the strongest, unless the
    protocol chooses.
    """

    gain: Array
    """Σ β_l over C."""
    gain_estimate: Array
    neighbour_gain: Array
    distance_m: Array
    """The distance to the nearest AP."""
    direction: Array
    """The direction e^{jθ}, for its angle θ at the first AP."""
    x_m: Array
    y_m: Array
    tag: Array
    """Its row in a population, or the seed of its shadowing. With its place, that gives all its gains."""
    strongest_gain: Array
    root_gain: Array
    """Σ β_l^(2/3) over C."""
    chosen_set: Array | None = None
    """The C that the protocol has chosen for this block, [UEs, APs]. The sums are then over that."""

    @classmethod
    def of(cls, sums: NaturalSums, **others: Array) -> UEs:
        """UEs with these sums and fields, typed so that they go wherever `UEs` do."""
        return cast(UEs, cls(**sums._asdict(), gain_estimate=sums.gain, **others))


def _harmless(size: int) -> UEs:
    ones = jnp.ones(size)
    plain = UEs.harmless(size)._asdict()
    tag = jnp.zeros(size, jnp.uint32)
    return cast(UEs, SquareUEs(**plain, x_m=ones, y_m=ones, tag=tag, strongest_gain=ones, root_gain=ones))


class RowsAmongAPs(NamedTuple):
    """The layout of a population's UEs among APs."""

    rows: PopulationRows
    ap_gains: Array
    """Each row's gain to each AP, [rows, APs]."""

    def in_order(self) -> "RowsAmongAPs":
        return self._replace(rows=self.rows.in_order())

    def draw(self, seed: draws.Seed, count: Count, size: int) -> UEs:
        return self.rows.draw(seed, count, size)

    def filler(self, size: int) -> UEs:
        return _harmless(size)

    def gains(self, x_m: Array, y_m: Array, tag: Array) -> Array:
        return take(self.ap_gains, jnp.minimum(tag, len(self.ap_gains) - 1))


class Square(NamedTuple):
    """The layout of UEs that are uniform on a square. Gains are natural logarithms."""

    ap_x_m: Values
    ap_y_m: Values
    side_m: float
    height_m: float
    gain_at_1m: float
    exponent: float
    shadowing: float | None
    ap_power: float
    """An AP's power q, over a UE's full power."""

    @classmethod
    def of(cls, given: Parameters, ap_positions_m: np.ndarray, *, ap_power: float) -> "Square":
        return cls(
            ap_x_m=ap_positions_m[:, 0],
            ap_y_m=ap_positions_m[:, 1],
            side_m=given.area_side_m,
            height_m=given.ap_height_m,
            gain_at_1m=snr_at_1m_db(given) * NEPER_PER_DB,
            exponent=float(given.path_loss_exponent),
            shadowing=given.shadowing_db * NEPER_PER_DB or None,
            ap_power=ap_power,
        )

    def squared_distances(self, x_m: Array, y_m: Array) -> Array:
        """The squared distances on the ground, [UEs, APs]."""
        return (x_m[:, None] - self.ap_x_m) ** 2 + (y_m[:, None] - self.ap_y_m) ** 2

    def gains(self, x_m: Array, y_m: Array, tag: Array) -> Array:
        """β_l = gain at 1 m · (d_l² + height²)^(−κ/2) · shadowing, [UEs, APs]. Shadowing is independent."""
        squares = self.squared_distances(x_m, y_m) + self.height_m**2
        log_gains = self.gain_at_1m - self.exponent / 2 * jnp.log(squares)
        if self.shadowing is not None:
            log_gains += self.shadowing * draws.normal_rows(draws.from_integers(0), tag, squares.shape[1])
        return jnp.exp(log_gains)

    def draw(self, seed: draws.Seed, count: Count, size: int) -> UEs:
        x_m, y_m = (self.side_m * share for share in draws.two_uniforms(seed, 0, size))
        tag = draws.words(seed, 1, size)[0]

        def describe(x_m: Array, y_m: Array, tag: Array) -> tuple[Array, NaturalSums]:
            nearest_m = jnp.sqrt(self.squared_distances(x_m, y_m).min(axis=1))
            return nearest_m, natural_sums(self.gains(x_m, y_m, tag), self.ap_power)

        nearest_m, sums = loops.in_pieces(describe, (x_m, y_m, tag), jnp.size(self.ap_x_m))
        return SquareUEs.of(
            sums,
            neighbour_gain=jnp.zeros(size),
            distance_m=nearest_m,
            direction=jnp.exp(1j * jnp.arctan2(y_m - self.ap_y_m[0], x_m - self.ap_x_m[0])),
            x_m=x_m,
            y_m=y_m,
            tag=tag,
        )

    def filler(self, size: int) -> UEs:
        return _harmless(size)


def ap_gains(source: Source, ues: UEs) -> SenderApFloats:
    """The gain β_l to each AP, for UEs that came from this source."""
    placed = cast(SquareUEs, ues)
    return cast(Square | RowsAmongAPs, source.layout).gains(placed.x_m, placed.y_m, placed.tag)


def known_ap_gains(source: Source, ues: UEs) -> SenderApFloats:
    """The gains as a UE estimates them, with 0 where there is no path."""
    return with_paths_only(ap_gains(source, ues)) * (ues.gain_estimate / ues.gain)[:, None]


def with_paths_only(gains: Array) -> Array:
    return jnp.where(gains > 2 * NO_PATH, gains, 0)


def with_chosen_set(source: Source, ues: UEs, chosen: Array) -> UEs:
    """The UEs with those of the chosen APs that they have a path to as their C, or else the strongest."""
    gains = stored(ap_gains(source, ues))
    chosen = chosen & (with_paths_only(gains) > 0)
    chosen = jnp.where(chosen.any(axis=1, keepdims=True), chosen, gains == gains.max(axis=1, keepdims=True))
    sums = _sums_over(chosen, gains, strongest=jnp.where(chosen, gains, 0).max(axis=1))
    estimate = sums.gain * (ues.gain_estimate / ues.gain)
    return cast(
        UEs, cast(SquareUEs, ues)._replace(**sums._asdict(), gain_estimate=estimate, chosen_set=chosen)
    )


def snr_at_1m_db(given: Parameters) -> float:
    return 10 * math.log10(given.ue_power_mw) - given.loss_at_1m_db - given.noise_dbm


def in_natural_set(gains: Array, strongest: Array, ap_power: Number) -> Array:
    """Whether each AP is in a UE's natural set, [UEs, APs]. The slack allows for rounding."""
    return (ap_power * gains > 1) | (gains >= 0.9999 * strongest[:, None])


def natural_sums(gains: Array, ap_power: Number) -> NaturalSums:
    """Σ β over the natural set, the largest β, and Σ β^(2/3) over the set."""
    strongest = gains.max(axis=1)
    return _sums_over(in_natural_set(gains, strongest, ap_power), gains, strongest=strongest)


def _sums_over(natural: Array, gains: Array, *, strongest: Array) -> NaturalSums:
    roots = jnp.exp(2 / 3 * jnp.log(gains))
    return NaturalSums(
        gain=jnp.where(natural, gains, 0).sum(axis=1),
        strongest_gain=strongest,
        root_gain=jnp.where(natural, roots, 0).sum(axis=1),
    )


def grid(count: int) -> np.ndarray:
    """The centres of a grid on the unit square, [count, 2]. Its rows differ by one AP at most."""
    rows = np.array_split(np.arange(count), round(math.sqrt(count)))
    return np.array(
        [((i + 0.5) / row.size, (j + 0.5) / len(rows)) for j, row in enumerate(rows) for i in range(row.size)]
    )


def nearest_ap_m(ap_positions_m: np.ndarray, x_m: np.ndarray, y_m: np.ndarray) -> np.ndarray:
    from scipy.spatial import KDTree  # slow to import, and seldom needed

    return KDTree(ap_positions_m).query(np.stack([x_m, y_m], axis=-1))[0]

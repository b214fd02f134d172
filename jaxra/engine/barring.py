"""Two shortcuts past the blocks in which a UE would only be barred again. Both are exact in law.

The plain way is in `turn.play`: a barred UE comes back after its wait, and draws anew.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxra.access.barring import Barring
from jaxra.access.rules import Access
from jaxra.arrays import Count, Number, SenderFlags, SenderInts
from jaxra.backend import draws, loops
from jaxra.backend.indexing import hand_out
from jaxra.backend.urns import Urns
from jaxra.engine.randomness import Label
from jaxra.engine.table import Fate, History, UETable

_ROUNDS_BETWEEN_CHECKS = 4
_SIBLING = 2**30
"""Of the seed, for the waits. It is far from those that the channels and the receivers take."""


def blocks_until_passing(
    seed: draws.Seed, barring: Barring, *, owners: draws.Owners, access_class: Array | None
) -> Array:
    """The first shortcut. Under a fixed factor, a UE can draw all its refusals and their waits at once."""
    seed = draws.sibling(seed, _SIBLING)
    luck = draws.to_fine_uniform(draws.words(seed, 0, owners)[0])
    refusals = draws.geometric(luck, jnp.log1p(-barring.factor * barring.class_factor(access_class)))
    if barring.time_blocks is None:
        return refusals * barring.wait_blocks(luck)

    def wait_twice(state: tuple[Array, Array]) -> tuple[Array, Array]:
        done, total = state
        for later, uniform in enumerate(draws.two_uniforms(seed, 1 + done, owners)):
            total += jnp.where(done + later < refusals, barring.wait_blocks(uniform), 0)
        return done + 2, total

    most = refusals.max()
    start = jnp.int32(0), jnp.zeros_like(refusals)
    return loops.until_done(lambda state: state[0] < most, wait_twice, start, _ROUNDS_BETWEEN_CHECKS)[1]


def barred_in_place(seed: draws.Seed, access: Access, table: UETable, *, factor: Number, now: Array) -> Array:
    """Who is due now and fails the common factor, [rows]. It costs half a draw for each row."""
    assert access.barring is not None
    luck = jnp.stack(draws.two_uniforms(seed, Label.BARRED.value, table.size // 2), axis=1).reshape(-1)
    draws_now = (table.due == now) & access.barring.applies_to(table.history.attempts + 1)
    if access.deadline is not None:  # those that are late must come and fail
        draws_now &= ~access.deadline.has_passed(now - table.born)
    if table.rank is not None:  # a finite pool has yet to say which of the new ones really arrive
        draws_now &= table.born < now
    return draws_now & ~(luck < hand_out(factor, table.bs))


class BarredUEs(NamedTuple):
    """The second shortcut, for UEs that all draw against one factor in every block.

    Those that pass are a binomial sample, which an urn for each cell gives without a visit to the others. In
    the table, a UE in an urn is due after the scan.
    """

    urns: Urns
    most_passed: Array

    @classmethod
    def of(cls, table: UETable, barred: Array, *, used: Array, num_cells: int) -> "BarredUEs":
        empty = cls(Urns.empty(num_cells, capacity=max(table.size // num_cells, 1)), jnp.int32(0))
        return empty.joined(lax.iota(jnp.int32, table.size), table.bs, barred, used=used, num_cells=num_cells)

    def joined(
        self, row: SenderInts, bs: SenderInts, barred: SenderFlags, *, used: Array, num_cells: int
    ) -> "BarredUEs":
        return self._replace(urns=self.urns.with_rows(row + 1, bs, wanted=barred, used=used, count=num_cells))

    def let_through(self, seed: draws.Seed, factor: Array, *, width: int) -> tuple["BarredUEs", Array]:
        """Without those that pass, and their rows, among which −1 stands for none."""
        most = _most_passing(width, factor.size)
        urns, drawn = self.urns.draw(seed, Label.BARRED.value, factor, most=most)
        return BarredUEs(urns, jnp.maximum(self.most_passed, drawn.largest)), drawn.rows - 1

    def room_needed(self, *, width: int, num_cells: int) -> tuple[Array, Array]:
        """Senders and rows. Each cell has an equal share of both."""
        may_have_more = self.most_passed >= _most_passing(width, num_cells)
        return jnp.where(may_have_more, width + 1, 0), self.urns.fullest * num_cells


def _most_passing(width: int, num_cells: int) -> int:
    """A third of a cell's slots. The others are for arrivals, and for UEs that come back to be barred."""
    return max(width // (3 * num_cells), 1)


def with_deadline_applied(access: Access, table: UETable, *, end: Count) -> UETable:
    """Nobody watches the clock in an urn. A UE that grew late there failed when its time was up."""
    if access.deadline is None:
        return table
    due = access.due_in_time(table.due, born=table.born)
    late = (table.due >= end) & (due < end)
    failed = History(attempts=0 * due, collisions=0 * due, fate=Fate.FAILED.value * late)
    return table._replace(due=due, packed_history=table.packed_history + failed.packed())

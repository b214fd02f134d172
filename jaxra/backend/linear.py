"""Linear algebra on batches of small complex matrices.

On a CPU, JAX's LAPACK calls spread even small problems over XLA's threads, and wait for them. With a batch of
trials on each of those threads, that wait is long or endless, so these problems have forms of their own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxra.backend import forms
from jaxra.backend.packing import once
from jaxra.backend.planar import Complex


def adjoint(matrices: Array) -> Array:
    return jnp.swapaxes(matrices, -1, -2).conj()


def regularised_dual(y: Array, ridge: Array | None) -> Array:
    """Y (Yᴴ Y + ridge · I)⁻¹, for y [batch, rows, columns] and ridge [batch].

    It goes by QR. Forming Yᴴ Y would square a range of powers that already tests float32.
    """
    _, rows, columns = y.shape
    if ridge is not None:
        y = jnp.concatenate([y, jnp.sqrt(ridge)[:, None, None] * jnp.eye(columns)], axis=1)
    q, r = _qr(y)
    return adjoint(_solve_upper(r, adjoint(q[:, :rows])))


def _qr(y: Array) -> tuple[Array, Array]:
    """The QR factors of y [batch, rows, columns] of full column rank, by modified Gram-Schmidt.

    On a GPU, `jnp.linalg.qr` calls cuSOLVER once for each matrix of a batch (jax-ml/jax issue 8542).
    """
    batch, _, columns = y.shape
    index = jnp.arange(columns)

    def project_out(column: Array, factors: tuple[Array, Array]) -> tuple[Array, Array]:
        q, r = factors
        unit = q[:, :, column, None]
        unit = once(unit / jnp.linalg.norm(unit, axis=1, keepdims=True))
        overlaps = jnp.where(index >= column, (unit.conj() * q).sum(axis=1), 0)
        return jnp.where(index == column, unit, q - unit * overlaps[:, None]), r.at[:, column].set(overlaps)

    return lax.fori_loop(0, columns, project_out, (y, jnp.zeros((batch, columns, columns), y.dtype)))


def _solve_upper(upper: Array, right: Array) -> Array:
    """The solution of an upper triangular system, with sides of [batch, n, n] and [batch, n, any]."""
    if not forms.on_cpu():
        return solve_triangular(upper, right)

    def substitute(number: Array, x: Array) -> Array:
        row = upper.shape[1] - 1 - number
        known = (upper[:, row, :, None] * x).sum(axis=1)
        return x.at[:, row].set((right[:, row] - known) / upper[:, row, row, None])

    return lax.fori_loop(0, upper.shape[1], substitute, jnp.zeros_like(right))


def root_and_inverse(matrix: Array) -> tuple[Array, Array]:
    """The lower triangular C with C Cᴴ = `matrix`, and C⁻¹. They hold NaN if there is no such C."""
    size = len(matrix)
    identity = jnp.eye(size, dtype=matrix.dtype)
    if not forms.on_cpu():
        root = jnp.linalg.cholesky(matrix)
        return root, solve_triangular(root, identity, lower=True)

    def eliminate(pivot: Array, x: Complex) -> Complex:
        row = jax.tree.map(lambda part: once(part[pivot]), x)
        factor = jnp.where(jnp.arange(size) > pivot, -1 / row.real[pivot], 0)
        column = jax.tree.map(lambda part: once(part[:size] * factor)[:, None], row.conj())
        return x + column * row

    # Gaussian elimination turns [A, I] into D [Cᴴ, C⁻¹], where D is the diagonal of C.
    x = lax.fori_loop(0, size - 1, eliminate, Complex.of(jnp.concatenate([matrix, identity], axis=1)))
    both = lax.complex(x.real, x.imag) * lax.rsqrt(jnp.diagonal(x.real))[:, None]
    return adjoint(jnp.triu(both[:, :size])), both[:, size:]


def product(first: Array, second: Array) -> Array:
    """A matrix product that a GPU does not round to TF32."""
    return jnp.matmul(first, second, precision="highest")


class Columns(NamedTuple):
    """Complex vectors a_n = u_n + j v_n, as real rows (u, v), [N, 2 L]. XLA multiplies reals much faster.

    A Hermitian X is known from the real Z = Re X + Im X, and aᴴ X a = (u + v)ᵀ Z u + (v − u)ᵀ Z v. That
    halves the work on such matrices.
    """

    rows: Array

    @classmethod
    def of(cls, columns: Array) -> "Columns":
        """The Columns of a complex matrix, [L, N]."""
        return cls(once(jnp.concatenate([columns.real, columns.imag]).T))

    def weighted_gram(self, weights: Array) -> Array:
        """Σ w_n a_n a_nᴴ, [L, L]."""
        z = product(self._mixed(once(weights)).T, self._plain())
        return lax.complex(z + z.T, z - z.T) / 2

    def forms(self, hermitian: Array) -> Array:
        """a_nᴴ X a_n, [N]."""
        products = product(self._plain(), (hermitian.real + hermitian.imag).T)
        return (products * self._mixed(jnp.ones(len(self.rows)))).reshape(self.rows.shape).sum(axis=1)

    def times(self, matrix: Array) -> "Columns":
        """X a_n for each n."""
        x = matrix.T
        return Columns(product(self.rows, jnp.block([[x.real, x.imag], [-x.imag, x.real]])))

    def squared_norms(self) -> Array:
        return (self.rows**2).sum(axis=1)

    def _plain(self) -> Array:
        """The rows u_0, v_0, u_1 and so on, [2 N, L]."""
        return self.rows.reshape(2 * len(self.rows), -1)

    def _mixed(self, weights: Array) -> Array:
        """The rows of `_plain`, with w (u + v) and w (v − u) in place of u and v."""
        both = self.rows.reshape(len(self.rows), 2, -1)
        mixed = both[:, 1:] + jnp.array([[1.0], [-1.0]]) * both[:, :1]
        return (weights[:, None, None] * mixed).reshape(2 * len(self.rows), -1)

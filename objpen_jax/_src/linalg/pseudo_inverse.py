"""The pseudo-inverse of a dense matrix, with a threshold on its rank."""

import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src.base.arrays import entry, fold, folded_times, product
from objpen_jax._src.linalg import cholesky

# Any row this near the longest is as good a pivot.
_NEARLY = 0.99


def pseudo_inverse(
    matrix: Array, threshold: Array | float, symmetric: bool = False
) -> tuple[Array, Array]:
    """The pseudo-inverse of a finite matrix, and rows that are a basis of its row space or zero.

    Directions in which the matrix is smaller than `threshold` count as null.
    """
    if not matrix.size:
        return matrix.T, matrix
    if min(matrix.shape) > cholesky.SMALL:
        left, singular, right = jnp.linalg.svd(matrix, full_matrices=False, hermitian=symmetric)
        kept = singular[:, None] > threshold
        shrunk = right * jnp.where(kept, 1 / singular[:, None], 0)
        return product(left, shrunk).T, jnp.where(kept, right, 0)

    # The matrix is Sᵀ·diag(lengths)·basis. Pivoting leaves the ill-conditioning in the lengths,
    # so the normal equations of S are safe.
    shares, lengths, basis = _orthogonalise(matrix, threshold)
    unused = (lengths == 0).astype(matrix.dtype)
    factor = cholesky.eliminate(product(shares, shares.T), unused)
    shrunk = basis * jnp.where(lengths > 0, 1 / lengths, 0)[:, None]
    weighted = factor.weights[:, None] * factor.operations
    return product(shrunk.T, factor.operations.T, weighted, shares), basis


def _orthogonalise(matrix: Array, threshold: Array | float) -> tuple[Array, Array, Array]:
    """Gram-Schmidt on the rows, longest first, until what is left is below the threshold."""
    count, (height, width) = min(matrix.shape), matrix.shape

    def longest(rest: Array) -> tuple[Array, Array]:
        squares = fold(jnp.add, rest * rest)
        # `argmax` would allocate more than any other reduction. A sum may round differently
        # wherever XLA repeats it, so equality with the peak is not relied on.
        long = squares >= fold(jnp.maximum, squares) * _NEARLY
        index = fold(jnp.maximum, jnp.where(long, jnp.arange(height), 0))
        return entry(rest, index), jnp.sqrt(entry(squares, index))

    def take(state: tuple[Array, ...]) -> tuple[Array, ...]:
        done, _, rest, *found = state
        row, length = longest(rest)
        more = length > threshold
        inverse = jnp.where(more, 1 / length, 0)
        unit = row * inverse
        along = folded_times(rest, unit)
        parts = along * inverse, jnp.where(more, length, 0), unit
        found = [
            lax.dynamic_update_index_in_dim(stack, part, done, 0, allow_negative_indices=False)
            for stack, part in zip(found, parts, strict=True)
        ]
        return done + 1, more & (done + 1 < count), rest - along[:, None] * unit[None], *found

    blanks = (jnp.zeros((count, *shape), matrix.dtype) for shape in [(height,), (), (width,)])
    first = jnp.int32(0), jnp.asarray(True), matrix, *blanks
    *_, shares, lengths, basis = lax.while_loop(lambda state: state[1], take, first)
    return shares, lengths, basis

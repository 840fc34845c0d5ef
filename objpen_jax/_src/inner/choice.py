"""The inner solver that suits a problem's size."""

import numpy as np

from objpen_jax._src.inner.newton import Newton
from objpen_jax._src.inner.newton_cg import NewtonCG
from objpen_jax._src.inner.protocol import InnerSolver

# Dense Newton is the more robust, so it is the default while a step takes well under a second.
_MOST_DENSE_VARIABLES = 1000
_MOST_DENSE_ENTRIES = 10_000_000
# Forming and factorising the matrices takes about this many copies of each.
_WORKING_COPIES = 6
_MOST_DENSE_BYTES = 16e9


def choose_inner(inner: object, variables: int, rows: int, dtype: np.dtype) -> InnerSolver:
    entries = variables * (variables + rows)
    if inner is None:
        small = variables <= _MOST_DENSE_VARIABLES and entries <= _MOST_DENSE_ENTRIES
        return Newton() if small else NewtonCG()
    if not isinstance(inner, InnerSolver):
        raise TypeError(
            f"inner must be op.Newton(), op.NewtonCG() or op.LBFGS(), "
            f"with the brackets, not {inner!r}."
        )
    needed = _WORKING_COPIES * entries * dtype.itemsize
    if isinstance(inner, Newton) and needed > _MOST_DENSE_BYTES:
        raise ValueError(
            f"inner=op.Newton() would need about {needed / 1e9:,.0f} GB for the dense matrices of "
            f"{variables:,} variables and {rows:,} constraints. Use op.NewtonCG() or op.LBFGS()."
        )
    return inner

"""The method that was asked for, and the inner solver that suits a problem's size and structure."""

from collections.abc import Callable

import numpy as np

from objpen_jax._src.base import memory
from objpen_jax._src.newton.lbfgs import LBFGS
from objpen_jax._src.newton.protocol import InnerSolver
from objpen_jax._src.newton.solvers import Newton, NewtonCG, SparseNewton
from objpen_jax._src.penalty.method import PenaltyMethod
from objpen_jax._src.primal_dual.method import PrimalDual
from objpen_jax._src.problem.structure import MOST_BYTES, Structure
from objpen_jax._src.solve.protocol import Method
from objpen_jax._src.xla.cholesky import SMALL

# Dense Newton is more robust than conjugate gradients, so it is preferred while a step takes
# well under a second.
_MOST_DENSE_VARIABLES = 1000
_MOST_DENSE_ENTRIES = 10_000_000
# Forming and factorising the matrices takes about this many copies of each.
_WORKING_COPIES = 6
# Beyond those sizes it may take this many nanoseconds a step, or the second with a full Hessian.
_MOST_DENSE_STEP, _MOST_FULL_STEP = 5e8, 1.5e8
# Measured nanoseconds: for each entry of a dense matrix, for each multiplication in a matrix
# routine, and for forming and using each entry of a sparse matrix, outside the factorisation.
_DENSE_ENTRY, _DENSE_PRODUCT, _SPARSE_ENTRY = 20, 0.05, 60


def read_method(method: object, inner: InnerSolver) -> Method:
    """With `LBFGS` the penalty method minimises G by L-BFGS itself, and solves no linear system."""
    if method not in ("primal-dual", "penalty"):
        raise ValueError(f"method must be 'primal-dual' or 'penalty', not {method!r}.")
    if method == "primal-dual":
        return PrimalDual()
    return PenaltyMethod(uses_gradients_alone=isinstance(inner, LBFGS))


def choose_inner(
    inner: object,
    variables: int,
    rows: int,
    dtype: np.dtype,
    find_structure: Callable[[], Structure | str],
) -> InnerSolver:
    """`find_structure` is called only if it could matter. It may name what made that impossible."""
    entries = variables * (variables + rows)
    if inner is None:
        dense = variables <= _MOST_DENSE_VARIABLES and entries <= _MOST_DENSE_ENTRIES
        if variables <= SMALL:
            return Newton() if dense else NewtonCG()
        fits = _WORKING_COPIES * entries * dtype.itemsize <= MOST_BYTES
        budget = entries * (_DENSE_ENTRY + _DENSE_PRODUCT * variables) if fits else np.inf
        structure = find_structure()
        if isinstance(structure, Structure) and _is_cheaper(structure, budget):
            return SparseNewton().with_structure(structure)
        return Newton() if dense or _dense_pays(structure, budget) else NewtonCG()
    if not isinstance(inner, InnerSolver):
        raise TypeError(
            "inner must be op.Newton(), op.SparseNewton(), op.NewtonCG() or op.LBFGS(), "
            f"with the brackets, not {inner!r}."
        )
    if inner.is_dense:
        memory.require(
            _WORKING_COPIES * entries * dtype.itemsize,
            f"inner=op.Newton(), for the dense matrices of {variables:,} variables and {rows:,} "
            "constraints,",
            "Use op.SparseNewton(), op.NewtonCG() or op.LBFGS().",
        )
    return inner.with_structure(_usable(find_structure())) if inner.is_sparse else inner


def _is_cheaper(structure: Structure, nanoseconds: float) -> bool:
    entries = structure.jacobian.matrix.nnz + structure.hessian.matrix.nnz
    left = min(nanoseconds, _MOST_FULL_STEP if _is_full(structure) else np.inf)
    left -= _SPARSE_ENTRY * entries
    return left > 0 and structure.plan is not None and structure.plan.schedule.nanoseconds < left


def _dense_pays(structure: Structure | str, step: float) -> bool:
    """Whether a dense `step` is worth its time. A factorisation is the more robust way."""
    if isinstance(structure, str) or step > _MOST_DENSE_STEP:
        return False
    return step <= _MOST_FULL_STEP if _is_full(structure) else structure.plan is not None


def _is_full(structure: Structure) -> bool:
    """Such a Hessian comes from a product that is far cheaper to apply than to form."""
    hessian = structure.hessian.matrix
    return hessian.nnz > hessian.shape[0] ** 2 / 4


def _usable(structure: Structure | str) -> Structure:
    if isinstance(structure, Structure) and structure.plan is not None:
        return structure
    cause = f"{structure} makes it dense" if isinstance(structure, str) else "its factor fills in"
    raise ValueError(
        f"inner=op.SparseNewton() would need over {MOST_BYTES / 1e9:g} GB for this problem, since "
        f"{cause}. Use op.NewtonCG(), or see op.structure for what couples the variables."
    )

"""Finding a problem's `Structure`, and remembering it for as long as its indices stay the same."""

import collections
import functools
import threading
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from objpen_jax._src.base.precision import solver_arithmetic
from objpen_jax._src.capture.cache import CAPACITY
from objpen_jax._src.capture.functions import Functions, Parameters
from objpen_jax._src.capture.tracing import digest, type_of
from objpen_jax._src.problem.function import Stencil
from objpen_jax._src.problem.structure import Structure
from objpen_jax._src.sparsity.known import Known
from objpen_jax._src.sparsity.pattern import pattern_of
from objpen_jax._src.sparsity.reach import TooDenseError

# For each problem and set of concrete integer arrays: the digests of those that served as
# indices, and what was found.
_found: collections.OrderedDict[Hashable, tuple[dict[int, Hashable], Structure | str]]
_found = collections.OrderedDict()
_lock = threading.Lock()


def find(functions: Functions, parameters: Parameters) -> Structure | str:
    """The structure, or else the name of the operation at which it became too dense to follow.

    A leaf of `parameters` that is traced, or is only a type, may hold anything.
    """
    leaves = jax.tree.leaves(parameters)
    key = functions, tuple(map(_may_index, leaves))
    with _lock:
        indices, structure = _found.pop(key, ({}, None))
    if structure is None or any(digest(leaves[at]) != seen for at, seen in indices.items()):
        indices, structure = _detect(functions, parameters)
    with _lock:
        if not functions.volatile:
            _found[key] = indices, structure
        if len(_found) > CAPACITY:
            _found.popitem(last=False)
    return structure


def _may_index(leaf: Any) -> bool:
    concrete = isinstance(leaf, Array | np.ndarray) and not isinstance(leaf, jax.core.Tracer)
    return concrete and (jnp.issubdtype(leaf.dtype, np.integer) or leaf.dtype == bool)


# Indices are worked out on the host, which is no transfer that the user could have avoided.
@jax.transfer_guard("allow")
def _detect(
    functions: Functions, parameters: Parameters
) -> tuple[dict[int, Hashable], Structure | str]:
    leaves, indices = jax.tree.leaves(parameters), {}

    def read(at: int) -> np.ndarray:
        indices[at] = digest(leaves[at])
        return np.asarray(leaves[at])

    def forward(parameters: Parameters, x: Array, _: Array, step: Array) -> Array:
        return functions.bind(parameters, x[None][:0]).rows.linearise(x).forward(step)

    def curvature(parameters: Parameters, x: Array, multipliers: Array, step: Array) -> Array:
        problem = functions.bind(parameters, x[None][:0])
        stencil = Stencil(problem.box, x, problem.machine_eps)
        own = problem.objective.curvature(x, x[0], stencil)
        return own(step) + problem.rows.curvature(x, multipliers, stencil)(step)

    known = [
        Known(functools.partial(read, at)) if _may_index(leaf) else None
        for at, leaf in enumerate(leaves)
    ]
    x, rows = (
        jax.ShapeDtypeStruct((size,), functions.layout.dtype)
        for size in (functions.layout.size, sum(functions.row_counts))
    )
    inputs = jax.tree.map(type_of, parameters), x, rows, x
    try:
        # With the solver's own settings, so that JAX can use these traces again.
        with solver_arithmetic():
            traced = [jax.make_jaxpr(linear)(*inputs) for linear in (forward, curvature)]
        jacobian, hessian = (pattern_of(each, [*known, None, None]) for each in traced)
    except TooDenseError as error:
        return indices, str(error) or "scan"
    # Each pattern may have needless entries, but an entry is needless if its mirror is absent.
    symmetric = hessian.matrix.multiply(hessian.matrix.T).tocsr()
    symmetric.sort_indices()
    return indices, Structure.of(jacobian, hessian._replace(matrix=symmetric))

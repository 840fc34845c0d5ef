"""What the solver finds out about a problem's sparsity, for users to see."""

import collections
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import scipy.sparse

from objpen_jax._src.capture.functions import read_functions
from objpen_jax._src.capture.inputs import Layout, read_start
from objpen_jax._src.problem.structure import MOST_BYTES
from objpen_jax._src.run.program import choose_model, structure_of

# A summary names this many rows for each cause.
_NAMED_ROWS = 4


@dataclass(frozen=True, repr=False, eq=False)
class StructureReport:
    """The answer of `structure`. Rows and variables are numbered as they lie when flattened.

    Attributes:
        inner: The inner solver that `minimize` would choose.
        jacobian: The pattern of the rows of `ineq` and then of `eq`, as a SciPy sparse array.
        hessian: The pattern of the Lagrangian's Hessian. Both are None if too dense to follow.
        jacobian_colours: How many products with the Jacobian give all its entries.
        hessian_colours: The same for the Hessian.
        fill: The number of entries in the factor, or None if it would pass the memory limit.
        dense_rows: For each long row of the Jacobian, the operation that made it so.
        dense_hessian_rows: The same for the Hessian.
        too_dense_at: The operation at which a pattern became too dense to follow, or None.
        lifted: For each operation that was lifted, how many variables it added. Those and their
            rows come last in the patterns.
    """

    inner: Any
    lifted: dict[str, int]
    jacobian: scipy.sparse.csr_array | None = None
    hessian: scipy.sparse.csr_array | None = None
    jacobian_colours: int | None = None
    hessian_colours: int | None = None
    fill: int | None = None
    dense_rows: dict[int, str] | None = None
    dense_hessian_rows: dict[int, str] | None = None
    too_dense_at: str | None = None

    def __repr__(self) -> str:
        lines = [f"The default inner solver is {self.inner!r}."]
        lines += [f"Lifted: {name}, to {count:,} variables" for name, count in self.lifted.items()]
        if self.jacobian is None or self.hessian is None:
            return "\n".join([*lines, f"The derivatives are dense, from {self.too_dense_at} on."])
        for name, pattern, colours, culprits in (
            ("Jacobian", self.jacobian, self.jacobian_colours, self.dense_rows),
            ("Hessian", self.hessian, self.hessian_colours, self.dense_hessian_rows),
        ):
            height, width = pattern.shape
            lines.append(
                f"{name}: {height:,} by {width:,}, {pattern.nnz:,} entries, {colours} colours"
            )
            by_cause = collections.defaultdict(list)
            for row, cause in sorted((culprits or {}).items()):
                by_cause[cause].append(str(row))
            for cause, rows in by_cause.items():
                more = f" and {len(rows) - _NAMED_ROWS:,} more" if len(rows) > _NAMED_ROWS else ""
                lines.append(
                    f"    made dense by {cause}: row {', '.join(rows[:_NAMED_ROWS])}{more}"
                )
        fill = f"over {MOST_BYTES / 1e9:g} GB" if self.fill is None else f"{self.fill:,} entries"
        return "\n".join([*lines, f"Factor: {fill}"])


def structure(
    f: Callable[..., Any],
    x0: Any,
    *,
    ineq: Any = None,
    eq: Any = None,
    args: Any = (),
    lift: bool = True,
) -> StructureReport:
    """Find the sparsity of a problem, and the inner solver that it leads to. Nothing is solved.

    The arguments are those of `minimize`. Print the answer, or draw it with `op.plot.structure`.

    Examples:
        >>> import jax.numpy as jnp, objpen_jax as op
        >>> found = op.structure(
        ...     lambda x: jnp.sum(x**2), jnp.zeros(500), ineq=jnp.diff, eq=lambda x: jnp.sum(x) - 1
        ... )
        >>> found.inner, found.jacobian_colours, found.dense_rows
        (SparseNewton(), 3, {499: 'reduce_sum'})
    """
    layout = Layout.of(read_start(x0))
    functions, parameters, _ = read_functions(f, ineq, eq, layout, args)
    model, chosen = choose_model(functions, parameters, None, lift)
    found, inner = structure_of(model, parameters), type(chosen)()
    if isinstance(found, str):
        return StructureReport(inner, model.lifted, too_dense_at=found)
    by_rows, by_curvature = found.colourings
    return StructureReport(
        inner,
        model.lifted,
        found.jacobian.matrix.copy(),
        found.hessian.matrix.copy(),
        by_rows.products,
        by_curvature.products,
        None if found.plan is None else found.plan.schedule.fill,
        dict(found.jacobian.culprits),
        dict(found.hessian.culprits),
    )

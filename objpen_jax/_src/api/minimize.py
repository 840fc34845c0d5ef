"""The entry point."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

from jax.typing import ArrayLike

from objpen_jax._src.capture.functions import read_functions
from objpen_jax._src.capture.inputs import Layout, read_start
from objpen_jax._src.newton.protocol import InnerSolver
from objpen_jax._src.run import execution, program
from objpen_jax._src.run.auxiliary import split_aux
from objpen_jax._src.run.result import Result


def minimize(
    f: Callable[..., Any],
    x0: Any,
    *,
    ineq: Any = None,
    eq: Any = None,
    bounds: Any = None,
    args: Any = (),
    method: Literal["primal-dual", "penalty"] = "primal-dual",
    inner: InnerSolver | None = None,
    bracket: Any = None,
    warm_start: Result | None = None,
    relaxation: ArrayLike = 0.0,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    time_limit: ArrayLike | None = None,
    callback: Callable[[Any], Any] | None = None,
    has_aux: bool = False,
    history: bool = False,
    verbose: bool = False,
    failure_derivative: Literal["nan", "zero"] = "nan",
    lift: bool = True,
) -> Result:
    """Find a local minimum of f(x) subject to ineq(x) <= 0, eq(x) == 0 and bounds on x.

    Under `jit`, `vmap` and `grad` the solve is one compiled program. From plain Python it begins in
    NumPy, and is compiled once that pays. It runs in the dtype of `x0`, and never evaluates a
    function outside the bounds.

    Args:
        f: The objective, `f(x, *args)`, which returns a scalar.
        x0: The start: a number, a list of numbers, an array or a PyTree. It may be
            infeasible, or outside the bounds.
        ineq: A function `g(x, *args)` that returns a scalar, an array or a PyTree, every
            entry of which must be at most zero; or a list of such functions. See also
            `op.between`.
        eq: The same, for entries that must be zero.
        bounds: A tuple `(lo, hi)` of scalars, arrays or PyTrees like `x0`. None or an
            infinity is no bound, and `lo == hi` fixes a variable.
        args: Further arguments of all three functions. Anything but a tuple is one argument.
        method: "primal-dual", an interior-point method that takes the fewest steps; or "penalty",
            Algorithm 7 of Lian, Meng and Wang (2018), which brackets the optimal value.
        inner: `Newton()`, `SparseNewton()`, `NewtonCG()` or `LBFGS()`. The default follows the
            size and the structure of the problem; see `op.structure`.
        bracket: For the penalty method, a first guess `(a, b)` at the range of the optimal
            value. It may be wrong.
        warm_start: The `Result` of a similar problem, whose multipliers are reused.
            Pass its `x` as `x0` too. If it ran out of steps or was stopped, and the problem is
            the same, the solve goes on where it left off.
        relaxation: κ, in the units of f. If positive, the solve stops where each slack times its
            multiplier is κ. That point is smooth in the parameters, even for a linear programme.
            It needs the primal-dual method.
        tol: The tolerance of the KKT test. The default follows the dtype.
        max_steps: A limit on the inner steps. The default follows the inner solver.
        time_limit: In seconds, without compiling. The solve then ends as `STOPPED`.
        callback: Called after each level with an object that has `x`, `fun`, `violation` and
            `level`. If it returns True, the solve ends as `STOPPED`.
        has_aux: Whether f returns a pair, whose second part at the solution is `Result.aux`.
        history: Whether to keep a record of each level in `Result.history`.
        verbose: Whether to print that record as the solve runs.
        failure_derivative: The derivative of a solve that did not succeed.
        lift: Whether kinks such as `abs`, `sort` and `eigvalsh`, and long running sums, become
            variables and constraints inside the solve; and whether a small nonlinear sum of squares
            gets the steps of `least_squares`. False takes the functions as they are.

    Returns:
        A `Result`. Check `success` before you use `x`.

    Examples:
        >>> import objpen_jax as op
        >>> result = op.minimize(lambda x: x @ x, [3.0, 0.0], ineq=lambda x: 2 - x[0] - x[1])
        >>> bool(result.success), [round(float(entry), 3) for entry in result.x]
        (True, [1.0, 1.0])
    """
    start, (value, aux_at) = read_start(x0), split_aux(f, has_aux, "f")
    functions, parameters, _ = read_functions(value, ineq, eq, Layout.of(start), args)
    prepared = program.prepare(
        functions,
        parameters,
        start,
        bounds=bounds,
        method=method,
        inner=inner,
        bracket=bracket,
        warm_start=warm_start,
        relaxation=relaxation,
        tol=tol,
        max_steps=max_steps,
        time_limit=time_limit,
        callback=callback,
        history=history,
        verbose=verbose,
        failure_derivative=failure_derivative,
        lift=lift,
    )
    result = execution.solve(*prepared)
    return dataclasses.replace(result, aux=aux_at(result.x, args))

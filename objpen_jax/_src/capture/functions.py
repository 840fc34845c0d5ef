"""f, g and h: traced, checked, and joined into the flat `Problem`."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from objpen_jax._src.base.arrays import flatten, is_array
from objpen_jax._src.capture.inputs import Layout
from objpen_jax._src.capture.tracing import Traced, trace
from objpen_jax._src.problem.box import Box
from objpen_jax._src.problem.problem import Problem
from objpen_jax._src.xla import evaluation

_NEEDS_A_VALUE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class UntraceableError(TypeError):
    """A user's function needs the value of something that JAX traces."""


class Parameters(NamedTuple):
    """Every array that the functions read besides x."""

    args: list[Any]
    """The traced leaves of `args`."""
    constants: tuple[list[Array], ...]
    """What f, g and h closed over."""


@dataclass(frozen=True)
class Functions:
    """The static part of a problem. Equal instances share one compiled solve."""

    layout: Layout
    objective: Traced
    ineq: Traced
    eq: Traced

    def row_layout(self, rows: Traced) -> Layout:
        dtypes = (self.layout.dtype,) * len(rows.output_shapes)
        return Layout(rows.output_tree, rows.output_shapes, dtypes)

    @property
    def row_counts(self) -> tuple[int, int]:
        return self.row_layout(self.ineq).size, self.row_layout(self.eq).size

    @property
    def rounding(self) -> float:
        dtypes = list(self.layout.dtypes)
        for part in (self.objective, self.ineq, self.eq):
            sized = zip(part.output_dtypes, part.output_shapes, strict=True)
            dtypes += [kind for kind, shape in sized if kind == np.float32 and all(shape)]
        return max(float(np.finfo(dtype).eps) for dtype in dtypes)

    def bind(self, parameters: Parameters, limits: Array) -> Problem:
        def evaluate(index: int, x: Array) -> Array:
            part = (self.objective, self.ineq, self.eq)[index]
            if part.jaxpr is None:
                return flatten([], x.dtype)
            leaves = [*self.layout.leaves(x), *parameters.args]
            outputs = evaluation.run(part.jaxpr, parameters.constants[index], leaves, x.size)
            return flatten(outputs, x.dtype)

        # Jitted, so that each is traced and lowered once for all its uses.
        return Problem(
            objective=jax.jit(lambda x: evaluate(0, x)[0]),
            rows=jax.jit(lambda x: jnp.concatenate([evaluate(1, x), evaluate(2, x)])),
            is_equality=jnp.asarray(np.repeat([False, True], self.row_counts)),
            box=Box(limits),
            rounding=self.rounding,
        )


def as_tuple(args: Any) -> tuple[Any, ...]:
    """A named tuple is one argument, like any other PyTree that is not a plain tuple."""
    return args if type(args) is tuple else (args,)


def read_constraint(constraint: Any, name: str) -> Callable[..., Any] | None:
    """One function for what was passed as `ineq` or `eq`."""
    if constraint is None or callable(constraint):
        return constraint
    members, tree = jax.tree.flatten(constraint, is_leaf=callable)
    if all(map(callable, members)) and not (isinstance(constraint, dict) and "fun" in constraint):
        return lambda *inputs: jax.tree.unflatten(tree, [member(*inputs) for member in members])
    raise TypeError(
        f"{name} must be a function or a list of functions. For SciPy's constraint dicts and "
        "objects, where 'ineq' means >= 0, call scipy.optimize.minimize(..., "
        "method=op.scipy_method); here ineq(x) <= 0 and eq(x) == 0."
    )


def read_functions(
    f: Any, ineq: Any, eq: Any, layout: Layout, args: tuple[Any, ...], ineq_name: str = "ineq"
) -> tuple[Functions, Parameters, list[bool]]:
    """Trace the functions once each, and say which leaves of `args` were traced.

    Numbers in `args` are traced, so that new ones do not recompile. Where a function needs
    their values, for a shape or a branch, integers and then all host values are left as they are.
    """
    if not callable(f):
        raise TypeError(f"f must be a function of x that returns a scalar, not {type(f).__name__}.")
    parts = {"f": f, ineq_name: read_constraint(ineq, ineq_name), "eq": read_constraint(eq, "eq")}
    leaves = jax.tree.leaves(args)
    choices = [
        [_is_numeric(leaf) for leaf in leaves],
        [_is_numeric(leaf) and not isinstance(leaf, numbers.Integral) for leaf in leaves],
        [isinstance(leaf, Array) for leaf in leaves],
    ]
    for choice, fallback in zip(choices, choices[1:], strict=False):
        if choice != fallback:
            try:
                return _trace_all(parts, layout, args, choice)
            except (TypeError, IndexError):
                continue
    return _trace_all(parts, layout, args, choices[-1])


def _is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return is_array(leaf) or type(leaf) in (bool, int, float, complex)


def _trace_all(
    parts: dict[str, Any], layout: Layout, args: tuple[Any, ...], traced: list[bool]
) -> tuple[Functions, Parameters, list[bool]]:
    leaves, tree = jax.tree.flatten(args)
    values = [leaf for leaf, chosen in zip(leaves, traced, strict=True) if chosen]
    variables = list(map(jax.ShapeDtypeStruct, layout.shapes, layout.dtypes))

    def trace_part(name: str) -> tuple[Traced, list[Array]]:
        if parts[name] is None:
            return _absent(layout), []

        def flat(*inputs: Array) -> Any:
            rest = iter(inputs[len(variables) :])
            filled = [
                next(rest) if chosen else leaf for leaf, chosen in zip(leaves, traced, strict=True)
            ]
            x = layout.tree.unflatten(inputs[: len(variables)])
            return _checked_output(
                call(parts[name], name, x, *jax.tree.unflatten(tree, filled)), name
            )

        return trace(flat, [*variables, *values])

    functions, constants = zip(*map(trace_part, parts), strict=True)
    return Functions(layout, *functions), Parameters(values, constants), traced


def _absent(layout: Layout) -> Traced:
    """A constraint that was not given, which returns one empty array."""
    return Traced(None, jax.tree.structure(0), ((0,),), (layout.dtype,), None)


def call(function: Callable[..., Any], name: str, *inputs: Any) -> Any:
    """Call a user's function on tracers, and explain a failure to trace it."""
    try:
        return function(*inputs)
    except (TypeError, ValueError, IndexError) as error:
        # NumPy wraps JAX's error when a tracer is assigned into one of its arrays.
        cause = error if isinstance(error, _NEEDS_A_VALUE) else error.__cause__
        if isinstance(cause, jax.errors.TracerBoolConversionError):
            advice = "branches on a traced value. Use jnp.where, jnp.maximum or lax.cond for it"
        elif isinstance(cause, _NEEDS_A_VALUE):
            advice = (
                "passes a traced value to NumPy, math or float(), or uses it as a shape or mask. "
                "Use jax.numpy (jnp) in place of numpy and math"
            )
        else:
            raise
        raise UntraceableError(f"{name} cannot be traced by JAX: it {advice}.") from error


def _checked_output(output: Any, name: str) -> Any:
    leaves = jax.tree.leaves(output)
    if output is None or not all(map(_is_numeric, leaves)):
        raise TypeError(
            f"{name} must return numbers, but returned {output!r}. Is a return missing?"
        )
    for dtype in map(jnp.result_type, leaves):
        if dtype == np.bool_:
            raise TypeError(
                f"{name} returns booleans, which have no derivative. Return a difference: "
                "x - 1 in ineq means x <= 1, and in eq means x == 1."
            )
        if jnp.issubdtype(dtype, jnp.complexfloating):
            raise TypeError(f"{name} returns complex values. Take jnp.real, jnp.imag or jnp.abs.")
    if name == "f" and sum(map(jnp.size, leaves)) != 1:
        raise ValueError(
            f"f must return a scalar, but returned shape {jax.tree.map(jnp.shape, output)}. "
            "Reduce it with jnp.sum, or use op.minimax for the worst of several values."
        )
    return output

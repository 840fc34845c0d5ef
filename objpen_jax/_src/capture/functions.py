"""f, g and h: traced, checked, and joined into the flat `Problem`."""

import contextlib
import functools
import math
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from objpen_jax._src.base.arrays import flatten, is_staged, without_weak_types
from objpen_jax._src.base.precision import full_precision, solver_arithmetic
from objpen_jax._src.base.rewriting import without_dead_code
from objpen_jax._src.capture import arguments, cache, calculus, names, numbers
from objpen_jax._src.capture.between import equalities_of, is_two_sided, rows_and_values
from objpen_jax._src.capture.checks import checked_call, read_constraint
from objpen_jax._src.capture.degree import Degree, degree, highest
from objpen_jax._src.capture.inputs import Layout
from objpen_jax._src.capture.tracing import Traced, trace
from objpen_jax._src.problem.box import Box
from objpen_jax._src.problem.function import (
    Calculus,
    Differentiated,
    Function,
    Stacked,
    whole_jacobian,
)
from objpen_jax._src.problem.problem import Form, Problem
from objpen_jax._src.problem.squares import SumOfSquares
from objpen_jax._src.xla import evaluation
from objpen_jax._src.xla.cholesky import SMALL


class Parameters(NamedTuple):
    """Every array that the functions read besides x."""

    args: list[Any]
    """The traced leaves of `args`."""
    constants: tuple[list[Array], ...]
    """What f, g and h closed over."""
    tuning: tuple[Any, ...] = ()
    """An entry for each transform that has added variables."""


class Given(NamedTuple):
    """What messages need of one call. Equal functions may differ in it."""

    jaxprs: tuple[Any, ...] = ()
    """Of f, g and h, with their lines of source."""
    argument_names: tuple[str, ...] = ()
    renamed: Mapping[str, str] = {}
    """`names.of_functions`."""


Kind = Literal["value", "squares", "worst"]
_NAMES = {"value": "f", "squares": "residuals", "worst": "fs"}


@dataclass(frozen=True)
class Functions:
    """The static part of a problem. Equal instances share one compiled solve."""

    layout: Layout
    parts: tuple[Traced, ...]
    """f, g and h, and then the rows that transforms have added."""
    source: Hashable = field(compare=False, default=None)
    """The code of f, which stays the same when a lambda is made afresh."""
    kind: Kind = "value"
    """Whether f is the first part's value, half the sum of its squares, or its largest entry."""
    has_norms: bool = False
    """As in `Problem`."""
    added: tuple[tuple[Any, Any], ...] = field(compare=False, default=())
    """For each transform that has added a leaf to x: its type, and that of the tuning."""
    residuals: Traced | None = None
    """If f was written as a value, and has been found to be half the sum of their squares."""
    entries: Traced | None = None
    """If g has a `between`: g with its function's value in place of its rows."""
    is_settled: bool = False
    """Whether all kinks are lifted for good, so that what was written in their place is idle."""
    given: Given = field(compare=False, default=Given())

    @property
    def objective(self) -> Traced:
        return self.parts[0]

    @property
    def ineq(self) -> Traced:
        return self.parts[1]

    @property
    def eq(self) -> Traced:
        return self.parts[2]

    @property
    def jaxprs(self) -> list[Any]:
        return [part.jaxpr for part in self.parts if part.jaxpr is not None]

    @property
    def volatile(self) -> bool:
        return any(part.volatile for part in self.parts)

    def row_layout(self, rows: Traced) -> Layout:
        dtypes = (self.layout.dtype,) * len(rows.output_shapes)
        return Layout(rows.output_tree, rows.output_shapes, dtypes)

    @property
    def row_counts(self) -> tuple[int, ...]:
        return tuple(sum(map(math.prod, part.output_shapes)) for part in self.parts[1:])

    @property
    def ineq_template(self) -> Any:
        """The structure and shapes of g's value, in which each `between` is a node."""
        shapes = (jax.ShapeDtypeStruct(shape, float) for shape in self.ineq.output_shapes)
        return self.ineq.output_tree.unflatten(shapes)

    @property
    def machine_eps(self) -> float:
        dtypes = list(self.layout.dtypes)
        for part in self.parts:
            sized = zip(part.output_dtypes, part.output_shapes, strict=True)
            dtypes += [kind for kind, shape in sized if kind == np.float32 and all(shape)]
        return max(float(np.finfo(dtype).eps) for dtype in dtypes)

    def outputs(self, part: Traced, parameters: Parameters, x: Array) -> list[Array]:
        """The leaves that a part returns. It takes no notice of what was added after it."""
        leaves = self.layout.leaves(x)
        own = len(leaves) - len(self.added)
        added = jax.tree.leaves(list(zip(leaves[own:], parameters.tuning, strict=False)))
        inputs = [*part.constants, *parameters.constants[part.owner], *leaves[:own]]
        inputs += [*parameters.args, *added]
        return evaluation.run(part.guarded, inputs[: len(part.inputs)], self.layout.size)

    def evaluate(
        self, index: int, parameters: Parameters, x: Array, *, residuals: bool = False
    ) -> Array:
        """Rows as a vector; and f as a scalar, unless its `residuals` are wanted."""
        part = self.residuals if residuals and self.residuals else self.parts[index]
        values = flatten(self.outputs(part, parameters, x), x.dtype)
        if index or residuals:
            return values
        if self.kind == "worst":
            return jnp.max(values)
        return jnp.sum(values**2) / 2 if self.kind == "squares" else values[0]

    def rows(self, parameters: Parameters, x: Array) -> Array:
        evaluate, parameters = self._jitted, without_weak_types(parameters)
        used = [index for index, count in enumerate(self.row_counts, 1) if count]
        return flatten([evaluate(index, parameters, x, residuals=False) for index in used], x.dtype)

    def values(self, parameters: Parameters, x: Array) -> tuple[Array, Array]:
        """f and all the rows."""
        value = self._jitted(0, without_weak_types(parameters), x, residuals=False)
        return value, self.rows(parameters, x)

    @functools.cached_property
    def as_shown(self) -> "Functions":
        """With the constraints as a result shows them."""
        if self.entries is None:
            return self
        return replace(self, parts=(self.objective, self.entries, self.eq), entries=None)

    @functools.cached_property
    def equalities(self) -> np.ndarray:
        """For each row, whether it is one."""
        later = np.repeat([part.is_equality for part in self.parts[2:]], self.row_counts[1:])
        return np.concatenate([equalities_of(self.ineq_template), later])

    def moving_inputs(self, part: Traced) -> list[bool]:
        """For each input of a part, whether it is of x."""
        added = [(True, jax.tree.map(lambda _: False, tuning)) for _, tuning in self.added]
        flags = [False] * len(part.constants) + [*part.moving, *jax.tree.leaves(added)]
        return flags[: len(part.inputs)]

    def degree(self, index: int, lifted: Collection[int] = ()) -> Degree:
        """Of a part."""
        part = self.parts[index]
        if part.jaxpr is None:
            return Degree(0)
        found = degree(part.jaxpr, self.moving_inputs(part), lifted)
        return Degree(found.whole) if self.is_settled else found

    @functools.cached_property
    def form(self) -> Form:
        objective, rows = self.degree(0), highest(map(self.degree, range(1, len(self.parts))))
        is_quadratic = self.kind == "value" and objective.whole <= 2 and rows.whole <= 1
        return Form(
            is_quadratic,
            is_exact=is_quadratic and max(objective.rough, rows.rough) < 0,
            has_constant_jacobian=rows.whole <= 1 and rows.rough < 1,
            has_constant_hessian=is_quadratic and objective.rough < 2,
        )

    @functools.cached_property
    def _calculi(self) -> dict[tuple[int, bool], Calculus]:
        return {}

    @functools.cached_property
    def _jitted(self) -> Any:
        """So that a function and its derivatives are traced and lowered once for all their uses."""
        return jax.jit(self.evaluate, static_argnums=0, static_argnames="residuals")

    @functools.cached_property
    def _whole_jacobian(self) -> Any:
        """Jitted, since tracing it through an ODE solver takes seconds each time."""

        def jacobian(index: int, residuals: bool, mode: Calculus, parameters: Any, x: Array) -> Any:
            function = functools.partial(self._jitted, index, parameters, residuals=residuals)
            return whole_jacobian(function, mode, x)

        return jax.jit(jacobian, static_argnums=(0, 1, 2))

    def differentiated(
        self, index: int, parameters: Parameters, residuals: bool = False
    ) -> Differentiated:
        """With `residuals`, the objective's own vector, whose curvature may be by differences."""
        parameters = without_weak_types(parameters)
        function = functools.partial(self._jitted, index, parameters, residuals=residuals)
        part = self.parts[index]

        def with_calculus(mode: Calculus) -> Differentiated:
            jacobian = functools.partial(self._whole_jacobian, index, residuals, mode, parameters)
            return Differentiated(function, mode, jacobian)

        if (index, residuals) not in self._calculi:
            x = jax.ShapeDtypeStruct((self.layout.size,), self.layout.dtype)
            found: Calculus | None = Calculus()
            if not calculus.is_ordinary(part.jaxpr):
                # With the solver's own settings, so that JAX can use these traces again.
                with solver_arithmetic():
                    found = calculus.discover(with_calculus, x, order=1 if residuals else 2)
            if found is None:
                raise calculus.no_derivative(part.name, function, x)
            self._calculi[index, residuals] = found
        return with_calculus(self._calculi[index, residuals])

    def bind(self, parameters: Parameters, limits: Array, exact: bool = True) -> Problem:
        """Unless `exact`, a sum of squares gets Gauss-Newton curvature."""
        counts = {index: count for index, count in enumerate(self.row_counts, 1) if count}
        rows = [self.differentiated(index, parameters) for index in counts]
        fits = (self.kind == "squares" or self.residuals is not None) and not exact
        own = self.differentiated(0, parameters, residuals=fits)
        objective: Function = SumOfSquares(own, dense=self.layout.size <= SMALL) if fits else own
        return Problem(
            objective=objective,
            rows=Stacked(rows, list(counts.values())),
            equalities=self.equalities,
            box=Box(limits),
            machine_eps=self.machine_eps,
            has_norms=self.has_norms,
            form=Form(has_constant_jacobian=self.form.has_constant_jacobian) if fits else self.form,
        )


class _Both(NamedTuple):
    """One trace of a g that has a `between`."""

    rows: Any
    values: Any


def _split(part: Traced) -> tuple[Traced, Traced | None]:
    """g's rows; and `Functions.entries`."""
    outputs = part.output_tree.unflatten(range(len(part.output_shapes)))
    if not isinstance(outputs, _Both):
        return part, None

    def chosen(field: str) -> Traced:
        places, tree = jax.tree.flatten(getattr(outputs, field))
        jaxpr = part.jaxpr.replace(outvars=[part.jaxpr.outvars[at] for at in places])
        return replace(
            part,
            fingerprint=(field, part.fingerprint),
            output_tree=tree,
            output_shapes=tuple(part.output_shapes[at] for at in places),
            output_dtypes=tuple(part.output_dtypes[at] for at in places),
            jaxpr=without_dead_code(jaxpr),
        )

    return chosen("rows"), chosen("values")


def read_functions(
    f: Any,
    ineq: Any,
    eq: Any,
    layout: Layout,
    args: Any,
    ineq_name: str = "ineq",
    members: Sequence[Any] | None = None,
    kind: Kind = "value",
    source: Any = None,
) -> tuple[Functions, Parameters, list[bool]]:
    """Trace the functions once each, and say which leaves of `args` were traced.

    If a function needs the value of an argument, for a shape, a branch or a call of NumPy, it is
    traced again with fewer of them. In a batch, `members` has the type of one member's share for
    each leaf that is mapped, and None for the others. `source` is the user's own f, if f wraps it.
    """
    name = _NAMES[kind]
    if not callable(f):
        wanted = "a scalar" if kind == "value" else "an array"
        raise TypeError(
            f"{name} must be a function of x that returns {wanted}, not {type(f).__name__}."
        )
    cache.release_dropped()
    parts = {name: f, ineq_name: read_constraint(ineq, ineq_name), "eq": read_constraint(eq, "eq")}
    leaves, rebuild = arguments.take_apart(arguments.as_tuple(args))
    argument_names = arguments.names(arguments.as_tuple(args), "args")
    renamed = names.of_functions("ineq", ineq) | names.of_functions("eq", eq)
    members = members or [None] * len(leaves)
    variables = layout.types

    def trace_part(name: str, chosen: list[bool], given: list[Any]) -> tuple[Traced, list[Array]]:
        if parts[name] is None:
            return Traced(None, jax.tree.structure(0), ((0,),), (layout.dtype,), None), []

        def flat(*inputs: Array) -> Any:
            x = layout.tree.unflatten(inputs[: len(variables)])
            rest = iter(inputs[len(variables) :])
            filled = (
                next(rest) if flag else leaf for leaf, flag in zip(leaves, chosen, strict=True)
            )
            output = checked_call(parts[name], name, x, *rebuild(filled))
            has_sides = any(map(is_two_sided, jax.tree.leaves(output, is_two_sided)))
            return _Both(*rows_and_values(output)) if has_sides else output

        with full_precision():
            return trace(flat, name, variables, given)

    def trace_all(chosen: list[bool]) -> tuple[Functions, Parameters, list[bool], bool]:
        places = [place for place, flag in enumerate(chosen) if flag]
        given = [leaves[place] if members[place] is None else members[place] for place in places]
        traced, constants = zip(*(trace_part(name, chosen, given) for name in parts), strict=True)
        faithful = not any(
            arguments.tracing_loses_digits(part.jaxpr, closed_over, [*variables, *given])
            for part, closed_over in zip(traced, constants, strict=True)
            if part.jaxpr is not None
        )
        values = [arguments.snapshot(leaves[place]) for place in places]
        named = tuple(argument_names[place] for place in places)
        as_given = Given(tuple(part.jaxpr for part in traced), named, renamed)
        if not is_staged():
            traced, constants = zip(*map(numbers.as_data, traced, constants), strict=True)
        owned = [replace(part, owner=at, is_equality=at == 2) for at, part in enumerate(traced)]
        owned[1], entries = _split(owned[1])
        code: Any = getattr(f if source is None else source, "__code__", type(f))
        functions = Functions(layout, tuple(owned), code, kind, entries=entries, given=as_given)
        return functions, Parameters(values, constants), chosen, faithful

    *preferred, last = arguments.choices(leaves, [member is not None for member in members])
    for chosen in preferred:
        # A tracer in place of a value can raise anything. A real fault recurs in the last attempt.
        with contextlib.suppress(Exception):
            functions, parameters, _, faithful = trace_all(chosen)
            if faithful:
                return functions, parameters, chosen
    return trace_all(last)[:3]

"""A user's function as a jaxpr with a fingerprint, so that equal computations compile once.

`jax.jit` keys its cache on the function object. That recompiles for every fresh lambda,
and misses a change in a variable that the function reads. Tracing on every call and keying
on what was traced does neither.

With x64 off, JAX hands out its old 32-bit copy of a NumPy array for as long as anything keeps
that copy alive, even after the array has changed. So no such copy may reach the cache.
"""

import contextlib
import functools
import hashlib
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxprs_in_params

from objpen_jax._src.base.jaxprs import CUSTOM_RULES, bind, equations, interpret, opening_jits
from objpen_jax._src.base.rewriting import without_dead_code
from objpen_jax._src.capture import collectives, singularities
from objpen_jax._src.capture.arguments import snapshot
from objpen_jax._src.capture.cache import warn_once
from objpen_jax._src.capture.calculus import can_compile

# Compiling takes more than linear time in a function's length. Array code stays far below this.
MOST_OPERATIONS = 2500


@dataclass(frozen=True)
class Traced:
    """A function of flat leaves. The arrays that it closed over are passed to each call."""

    fingerprint: Hashable
    output_tree: Any
    output_shapes: tuple[tuple[int, ...], ...]
    output_dtypes: tuple[np.dtype, ...]
    jaxpr: Any = field(compare=False)
    """None for a function that was not given."""
    name: str = field(compare=False, default="")
    volatile: bool = field(compare=False, default=False)
    """Whether a derivative rule holds such a 32-bit copy, so that it must not be cached."""
    moving: tuple[bool, ...] = field(compare=False, default=())
    """For what it closed over, the leaves of x and the arguments: whether each is of x."""
    owner: int = 0
    """0, 1 or 2, if it reads what f, g or h closed over."""
    constants: tuple[Any, ...] = field(compare=False, default=())
    """Further arrays that a rewriting has brought in. They are its first inputs."""
    is_equality: bool = False
    numbers: tuple[float, ...] = field(compare=False, default=())
    """If there are any: what the first array that it closed over holds in this call."""

    @property
    def inputs(self) -> list[Any]:
        return [*self.jaxpr.constvars, *self.jaxpr.invars]

    @property
    def input_types(self) -> list[Any]:
        """With x64 off, JAX may still trace an array in the 64 bits of an earlier use."""
        narrowed = functools.partial(jax.dtypes.canonicalize_dtype, allow_extended_dtype=True)
        return [atom.aval.update(dtype=narrowed(atom.aval.dtype)) for atom in self.inputs]

    @functools.cached_property
    def guarded(self) -> Any:
        """The jaxpr that is run."""
        return self.jaxpr and singularities.guarded(self.jaxpr)


def trace(
    function: Callable[..., Any], name: str, variables: Sequence[Any], arguments: Sequence[Any]
) -> tuple[Traced, list[Array]]:
    """Trace `function`, which must be a fresh object, and return what it closed over."""
    leaves = [*variables, *map(type_of, arguments)]
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*leaves)
    shares = any(map(collectives.is_collective, closed.jaxpr.eqns))
    if shares or any(_holds_constants(equation) for equation in equations(closed.jaxpr)):
        closed = _with_constants_on_top(closed, leaves)
    if shares:
        closed = collectives.hoisted(closed, name, len(variables), arguments)
    constants = list(map(snapshot, closed.consts))
    _warn_if_long(name, closed.jaxpr)
    # What only an aux needs would cost time, and might have no derivative.
    # Newer jaxprs carry their constants, which a cache must not keep alive.
    jaxpr = ClosedJaxpr(without_dead_code(closed.jaxpr), [None] * len(constants)).jaxpr
    fingerprint, volatile = identify(jaxpr, constants, variables, arguments)
    outputs, tree = jax.tree.flatten(shapes)
    types = tuple(leaf.shape for leaf in outputs), tuple(leaf.dtype for leaf in outputs)
    moving = (False,) * len(constants) + (True,) * len(variables) + (False,) * len(arguments)
    return Traced(fingerprint, tree, *types, jaxpr, name, volatile, moving), constants


def identify(
    jaxpr: Any, constants: Sequence[Any], variables: Sequence[Any], arguments: Sequence[Any]
) -> tuple[Hashable, bool]:
    """A function's fingerprint, and whether it is volatile."""
    if not any(equation.primitive.name in CUSTOM_RULES for equation in equations(jaxpr)):
        return _fingerprint(jaxpr), False
    derivatives = _derivatives(jaxpr, constants, variables, arguments)
    volatile = any(_may_be_narrowed(value) for each in derivatives for value in each.consts)
    return (_fingerprint(jaxpr), value_key(derivatives)), volatile


def _unrolled_length(jaxpr: Any) -> int:
    """The operations outside any loop or branch, or in the longest body of one.

    What has a custom derivative is a library's, such as an inner solve, and not the user's to mend.
    """
    own, bodies = 0, [0]
    for equation in jaxpr.eqns:
        custom = equation.primitive.name in CUSTOM_RULES
        nested = [] if custom else list(map(_unrolled_length, jaxprs_in_params(equation.params)))
        own += sum(nested) if equation.primitive.name == "jit" else 1
        bodies += nested
    return max(own, *bodies)


def _warn_if_long(name: str, jaxpr: Any) -> None:
    count = _unrolled_length(jaxpr)
    if count > MOST_OPERATIONS:
        warn_once(
            (name, count),
            f"{name} has {count:,} operations, so compiling may take minutes. JAX unrolls "
            "a Python loop: write it with slices, jax.vmap or lax.scan.",
        )


def type_of(value: Any) -> jax.ShapeDtypeStruct:
    """Without its placement, so that the jaxpr can run on any device or mesh."""
    kind = value if isinstance(value, jax.ShapeDtypeStruct) else jax.typeof(snapshot(value))
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def _may_be_narrowed(constant: Any) -> bool:
    narrowing = jax.dtypes.canonicalize_dtype(float) != np.float64
    return narrowing and isinstance(constant, np.ndarray) and constant.ndim > 0


def _holds_constants(equation: Any) -> bool:
    return equation.primitive.name == "jit" and bool(equation.params["jaxpr"].consts)


def _with_constants_on_top(closed: Any, leaves: Sequence[Any]) -> Any:
    """Open jitted functions, whose constants would otherwise be compiled into the solve."""

    def opened(*inputs: Array) -> list[Any]:
        return interpret(closed.jaxpr, [*closed.consts, *inputs], opening_jits(bind))

    flat = jax.make_jaxpr(opened)(*leaves)
    return ClosedJaxpr(_detached(flat.jaxpr), flat.consts)


def _detached(value: Any) -> Any:
    """A parameter of an equation, with private copies of the NumPy constants inside it."""
    if isinstance(value, ClosedJaxpr | Jaxpr):
        jaxpr = value.jaxpr if isinstance(value, ClosedJaxpr) else value
        if any(map(_holds_constants, equations(jaxpr))):
            jaxpr = jaxpr.replace(
                eqns=[each.replace(params=_detached(each.params)) for each in jaxpr.eqns]
            )
        if not isinstance(value, ClosedJaxpr):
            return jaxpr
        return ClosedJaxpr(jaxpr, list(map(snapshot, value.consts)))
    if isinstance(value, dict):
        return {name: _detached(item) for name, item in value.items()}
    return tuple(map(_detached, value)) if type(value) is tuple else value


def _derivatives(
    jaxpr: Any, constants: Sequence[Any], variables: Sequence[Any], arguments: Sequence[Any]
) -> list[Any]:
    """A custom rule is opaque in a jaxpr, so it is known by the derivative that it computes.

    That is the derivative in x, and in any input that a transformation around the solve may be
    about to differentiate. A rule may call functions with rules of their own, which Newton's method
    uses, and a second derivative of the solution uses one order more.
    """
    inputs = [*constants, *variables, *arguments]
    own = [len(constants) + index for index in range(len(variables))]
    outer = [
        index
        for index, value in enumerate(inputs)
        if isinstance(value, jax.core.Tracer) and jnp.issubdtype(value.dtype, jnp.floating)
    ]
    choices = [own + outer, own] if outer else [own]

    def of(jaxpr: Any, closed_over: Sequence[Any]) -> list[Any]:
        return _derivative(
            lambda values: interpret(jaxpr, [*closed_over, *values], bind), inputs, choices
        )

    found = latest = of(jaxpr, [])
    if any(rule.primitive.name == "custom_vjp_call" for rule in _rules(found)):
        # JAX keeps one record for each such call, which a trial with other inputs perturbed would
        # spoil. So the whole is differentiated again, as the solver will do it.
        return found + of(found[0].jaxpr, found[0].consts)
    for _ in range(2 if outer else 1):
        latest = [each for rule in _rules(latest) for each in _derivative_of_call(rule)]
        found = found + latest
    return found


def _rules(derivatives: list[Any]) -> list[Any]:
    calls = (each for derivative in derivatives for each in equations(derivative.jaxpr))
    return [each for each in calls if each.primitive.name in CUSTOM_RULES]


def _derivative_of_call(equation: Any) -> list[Any]:
    inputs = [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in equation.invars]
    floats = [index for index, kind in enumerate(inputs) if jnp.issubdtype(kind.dtype, jnp.inexact)]
    chosen = [index for index in floats if index >= equation.params.get("num_consts", 0)]
    return _derivative(functools.partial(bind, equation), inputs, [chosen])


def _derivative(
    function: Callable[[list[Any]], list[Any]], inputs: Sequence[Any], choices: list[list[int]]
) -> list[Any]:
    """Its jaxpr in the first choice of inputs that has one, as a list of one or none."""

    def derivative(mode: str, chosen: list[int], inputs: list[Array]) -> Any:
        def run(*values: Array) -> Any:
            replaced = dict(zip(chosen, values, strict=True))
            every = [replaced.get(index, value) for index, value in enumerate(inputs)]
            return [jnp.asarray(output, float) for output in function(every)]

        values = [inputs[index] for index in chosen]
        if mode == "forward":
            return jax.jvp(run, values, values)
        outputs, backward = jax.vjp(run, *values)
        return backward(outputs)

    for chosen in choices:
        for mode in "reverse", "forward":
            # Whatever is raised here is reported when the solver asks for that derivative.
            with contextlib.suppress(Exception):
                work = functools.partial(derivative, mode, chosen)
                traced = jax.make_jaxpr(work)(list(map(type_of, inputs)))
                if can_compile(traced.jaxpr):
                    return [traced]
    return []


def _fingerprint(jaxpr: Any) -> Hashable:
    numbers: dict[Any, int] = {}

    def define(variables: Sequence[Any]) -> Hashable:
        numbers.update({variable: len(numbers) + i for i, variable in enumerate(variables)})
        return tuple(variable.aval for variable in variables)

    def use(atoms: Sequence[Any]) -> Hashable:
        return tuple(
            (atom.aval, np.asarray(atom.val).tobytes())
            if isinstance(atom, Literal)
            else numbers[atom]
            for atom in atoms
        )

    parts = [define([*jaxpr.constvars, *jaxpr.invars])]
    for equation in jaxpr.eqns:
        parameters = equation.params
        if equation.primitive.name == "call_hi_primitive":
            # It holds closures that are new on every call, so it is known by what it expands to.
            types = [atom.aval for atom in equation.invars]
            parameters = jax.jit(functools.partial(bind, equation)).trace(types).lojax.jaxpr
        elif equation.primitive.name in CUSTOM_RULES:
            parameters = dict(enumerate(jaxprs_in_params(parameters)))
        parts.append(
            (
                equation.primitive,
                use(equation.invars),
                value_key(parameters),
                define(equation.outvars),
            )
        )
    return (*parts, use(jaxpr.outvars))


def digest(array: Any) -> Hashable:
    """Stands for an array's contents, without holding a copy of them."""
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return array.shape, array.dtype, hashlib.blake2b(np.asarray(array).tobytes()).digest()


def value_key(value: Any) -> Hashable:
    """Equal only for equal values."""
    if isinstance(value, ClosedJaxpr):
        return _fingerprint(value.jaxpr), value_key(list(value.consts))
    if isinstance(value, Jaxpr):
        return _fingerprint(value)
    if isinstance(value, dict):
        return tuple((name, value_key(item)) for name, item in value.items())
    if isinstance(value, tuple | list):
        return tuple(map(value_key, value))
    if isinstance(value, jax.core.Tracer):
        return object()
    if hasattr(value, "__array__") and hasattr(value, "shape") and not isinstance(value, type):
        return digest(value)
    # What cannot be compared equals nothing, which costs a compilation and is never stale.
    try:
        hash(value)
    except TypeError:
        return object()
    return value

"""x0, the bounds and the options, checked and put in the solver's terms.

Concrete inputs are handled with NumPy, which keeps a call from plain Python cheap.
"""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from objpen_jax._src.base.arrays import is_array, is_traced

_SCIPY_ROUTE = "or call scipy.optimize.minimize(..., method=op.scipy_method)"


@dataclass(frozen=True)
class Layout:
    """How a PyTree of arrays lies in one flat vector."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @classmethod
    def of(cls, pytree: Any) -> "Layout":
        leaves, tree = jax.tree.flatten(pytree)
        return cls(tree, tuple(leaf.shape for leaf in leaves), tuple(leaf.dtype for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*self.dtypes)

    @property
    def types(self) -> list[jax.ShapeDtypeStruct]:
        return list(map(jax.ShapeDtypeStruct, self.shapes, self.dtypes))

    def leaves(self, flat: Array) -> list[Array]:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes], dtype=int).tolist()
        return [
            flat[end - math.prod(shape) : end].reshape(shape).astype(dtype)
            for end, shape, dtype in zip(ends, self.shapes, self.dtypes, strict=True)
        ]

    def restore(self, flat: Any) -> Any:
        return self.tree.unflatten(self.leaves(flat))


def _is_scalar(value: Any) -> bool:
    return isinstance(value, numbers.Number) or (is_array(value) and value.ndim == 0)


def _is_number_list(value: Any) -> bool:
    """Whether a sequence stands for one array. A tuple of JAX arrays stays a PyTree."""
    if type(value) not in (list, tuple) or not value:
        return False
    if all(map(_is_number_list, value)):
        return len({len(item) for item in value}) == 1
    if isinstance(value, tuple) and any(
        isinstance(item, Array) and not (is_traced(item) and item.weak_type) for item in value
    ):
        return False
    return all(map(_is_scalar, value))


def as_real_array(value: Any, name: str) -> Any:
    if callable(value) or jax.dtypes.issubdtype(
        getattr(value, "dtype", float), jax.dtypes.prng_key
    ):
        raise TypeError(
            f"{name} must hold real numbers, but has a {type(value).__name__}. "
            "Pass only the arrays of a model, "
            "and rebuild it inside f: for Equinox, `arrays, rest = eqx.partition(model, "
            "eqx.is_inexact_array)` and `eqx.combine(arrays, rest)`; for Flax NNX, "
            "`graph, arrays, rest = nnx.split(model, nnx.Param, ...)` and "
            "`nnx.merge(graph, arrays, rest)`."
        )
    array = value if isinstance(value, Array) else (jnp if is_traced(value) else np).asarray(value)
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise TypeError(f"{name} is complex. Use the real and imaginary parts as separate reals.")
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise TypeError(
            f"{name} must hold real numbers, but has {value!r}. Pass arrays or numbers."
        )
    return array


def read_start(x0: Any, name: str = "x0") -> Any:
    """`x0` as a PyTree of floating arrays."""

    def read(leaf: Any) -> Any:
        array = as_real_array(leaf, name)
        dtype = array.dtype if jnp.issubdtype(array.dtype, jnp.floating) else float
        dtype = jax.dtypes.canonicalize_dtype(dtype)
        if dtype.itemsize < 4:
            raise TypeError(f"{name} is {dtype}, too coarse to certify. Use float32 or float64.")
        # A weakly typed start would trace differently, and so compile again.
        exact = array.dtype == dtype and not getattr(array, "weak_type", False)
        return array if exact else array.astype(dtype)

    start = jax.tree.map(read, x0, is_leaf=_is_number_list)
    if not sum(leaf.size for leaf in jax.tree.leaves(start)):
        raise ValueError(f"{name} has no variables. Pass a number, an array or a PyTree of them.")
    return start


def read_bounds(bounds: Any, layout: Layout) -> Any:
    """The bounds as an array of shape (2, n), or (0, n) if there are none."""
    if bounds is None:
        return np.zeros((0, layout.size), layout.dtype)
    _check_bounds_form(bounds, layout)
    numpy = jnp if is_traced(bounds) else np
    template = layout.tree.unflatten(layout.types)
    lower = _read_side(bounds[0], template, -np.inf, "the lower bound in bounds")
    upper = _read_side(bounds[1], template, np.inf, "the upper bound in bounds")
    if numpy is np:
        _check_order(np.concatenate(lower), np.concatenate(upper))
    pairs = [_round_inward(*leaf, numpy) for leaf in zip(lower, upper, layout.dtypes, strict=True)]
    return numpy.concatenate([pair.astype(layout.dtype) for pair in pairs], axis=1)


def _check_bounds_form(bounds: Any, layout: Layout) -> None:
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(
            "bounds must be one tuple (lo, hi), not SciPy's pairs per variable, a Bounds object "
            f"or an array. Pass bounds=(lower_bounds, upper_bounds), {_SCIPY_ROUTE}."
        )
    pairs = all(isinstance(side, tuple | list) and len(side) == 2 for side in bounds)
    two_variables = jax.tree_util.treedef_is_leaf(layout.tree) and layout.shapes[0] == (2,)
    documented = isinstance(bounds, tuple) and all(isinstance(side, list) for side in bounds)
    if pairs and two_variables and not documented:
        raise ValueError(
            f"bounds={bounds!r} looks like SciPy's pairs per variable, but op.minimize takes "
            f"(lo, hi). Write a tuple of two lists or arrays, ([lo1, lo2], [hi1, hi2]), "
            f"{_SCIPY_ROUTE}."
        )


def read_side(side: Any, layout: Layout, missing: float, name: str, like: str) -> Any:
    """One flat array of limits for something that lies as `layout`, and is called `like`."""
    template = layout.tree.unflatten(layout.types)
    try:
        leaves = _read_side(side, template, missing, name)
    except ValueError:
        raise ValueError(f"{name} must be None, a scalar, or shaped like {like}.") from None
    return (jnp if is_traced(leaves) else np).concatenate(leaves)


def parts_of(given: Any, node: Any, name: str, remedy: str) -> list[Any]:
    """What an argument holds for each child of a `node` of x0."""
    try:
        return list(node.flatten_up_to(given))
    except (TypeError, ValueError):
        raise ValueError(f"{name} does not have x0's structure, {node}. {remedy}") from None


def _read_side(side: Any, template: Any, missing: float, name: str) -> list[Any]:
    """One flat array for each leaf of x0. A scalar or None covers a whole subtree."""
    if isinstance(template, jax.ShapeDtypeStruct):
        filled = jax.tree.map(
            lambda v: missing if v is None else v, side, is_leaf=lambda v: v is None
        )
        array = as_real_array(filled, name)
        try:
            return [(jnp if is_traced(array) else np).broadcast_to(array, template.shape).ravel()]
        except ValueError:
            raise ValueError(
                f"{name} has shape {array.shape}, but x0 has shape {template.shape} there. "
                "Pass bounds=(lo, hi), each a scalar or shaped like x0."
            ) from None
    node: Any
    children, node = jax.tree.flatten(template, is_leaf=lambda child: child is not template)
    if side is None or _is_scalar(side):
        sides: Sequence[Any] = [side] * len(children)
    else:
        remedy = "Give every part a bound, with None where there is none, or pass one scalar."
        sides = parts_of(side, node, name, remedy)
    parts = (_read_side(*pair, missing, name) for pair in zip(sides, children, strict=True))
    return [leaf for part in parts for leaf in part]


def _check_order(lower: np.ndarray, upper: np.ndarray) -> None:
    wrong = np.flatnonzero(~((lower <= upper) & (lower < np.inf) & (upper > -np.inf)))
    if wrong.size:
        index = wrong[0]
        raise ValueError(
            f"bounds leave no room for variable {index}: lo = {lower[index]}, hi = {upper[index]}. "
            "Pass bounds=(lo, hi) with lo <= hi, and None or inf for no bound."
        )


def _round_inward(lower: Any, upper: Any, dtype: np.dtype, numpy: Any) -> Any:
    """Both sides in `dtype`, rounded so that float32 does not leave float64 bounds."""
    exact = numpy.stack([lower, upper])
    with np.errstate(over="ignore", invalid="ignore"):
        rounded = exact.astype(dtype)
        if exact.dtype.itemsize <= dtype.itemsize:
            return rounded
        plain = rounded if numpy is np else jax.lax.stop_gradient(rounded)
        outside = numpy.stack([plain[0] < exact[0], plain[1] > exact[1]]) & (plain[0] < plain[1])
        shift = numpy.nextafter(plain, plain[::-1]) - plain
        return rounded + numpy.where(outside & numpy.isfinite(shift), shift, 0)


def read_number(value: Any, name: str, dtype: Any) -> Any:
    array = as_real_array(value, name)
    if array.shape:
        raise ValueError(f"{name} must be one number, but has shape {array.shape}.")
    return array.astype(dtype)


def read_tolerance(tol: Any, dtype: np.dtype) -> Any:
    tolerance = read_number(tol, "tol", dtype)
    if not is_traced(tolerance) and not 0 < tolerance < np.inf:
        raise ValueError(f"tol must be finite and above zero, not {tol}. Omit it for the default.")
    return tolerance


def read_relaxation(relaxation: Any, dtype: np.dtype) -> Any:
    """None for a zero that is known now."""
    number = read_number(relaxation, "relaxation", dtype)
    if not is_traced(number) and not 0 <= number < np.inf:
        raise ValueError(
            f"relaxation must be finite and at least zero, not {relaxation}. "
            "Omit it for the exact solution."
        )
    return number if is_traced(number) or number > 0 else None


def read_time_limit(time_limit: Any) -> Any:
    seconds = read_number(time_limit, "time_limit", np.float32)
    if not is_traced(seconds) and not seconds >= 0:
        raise ValueError(f"time_limit must be zero or more seconds, not {time_limit}.")
    return seconds


def read_count(value: Any, name: str, least: int = 0) -> Any:
    if is_traced(value):
        return read_number(value, name, np.int32)
    count = read_number(value, name, float)
    if not (count >= least and count == np.floor(count)):
        wanted = "one" if least else "zero"
        raise ValueError(f"{name} must be a whole number, {wanted} or more, not {value}.")
    return np.int32(min(count, np.iinfo(np.int32).max))


def read_bracket(bracket: Any, dtype: np.dtype) -> tuple[Any, Any]:
    try:
        lower, upper = (None, None) if bracket is None else bracket
    except (TypeError, ValueError):
        raise ValueError(f"bracket must be a pair (a, b), not {bracket!r}.") from None
    ends = (
        read_number(-np.inf if lower is None else lower, "bracket", dtype),
        read_number(np.inf if upper is None else upper, "bracket", dtype),
    )
    if not is_traced(ends) and not ends[0] < ends[1]:
        raise ValueError(f"bracket=(a, b) needs a < b, not {bracket!r}. Omit it to have it found.")
    return ends

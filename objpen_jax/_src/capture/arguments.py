"""Which leaves of `args` are traced, so that the functions compute what a direct call would.

Floats and arrays are traced, and so change without a recompile. All else is passed as it is.
"""

import collections
import copy
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

from objpen_jax._src.base.jaxprs import interpret, opening_jits
from objpen_jax._src.evaluator import movements, rules

Rebuild = Callable[[Iterator[Any]], Any]

# Arithmetic on arguments may lose this share of its result to float32, which is about the
# default tolerance there. Rounding alone loses a thousandth of that.
_MOST_LOSS = 1e-4
# What an array's own operators and methods do, and so NumPy would in a direct call.
_ON_THE_HOST = frozenset(movements.RULES).union(
    """
    abs add and convert_element_type cumsum div dot_general eq ge gt integer_pow le lt max min mul
    ne neg pow reduce_max reduce_min reduce_prod reduce_sum rem select_n sign sqrt square sub
    """.split()  # noqa: SIM905
)


def as_tuple(args: Any) -> tuple[Any, ...]:
    """A named tuple is one argument, like any other PyTree that is not a plain tuple."""
    return args if type(args) is tuple else (args,)


def _is_dict(node: Any) -> bool:
    return type(node) in (dict, collections.defaultdict)


def take_apart(tree: Any) -> tuple[list[Any], Rebuild]:
    """The leaves in JAX's order, and a way to put others in their place.

    Unlike `jax.tree.unflatten`, that keeps the order of a dict, and returns the very same
    object for any part whose leaves are the same.
    """
    structure: Any
    if _is_dict(tree):
        keys = _sorted_if_possible(tree)
        children = [tree[key] for key in keys]
    else:
        children, structure = jax.tree.flatten(tree, is_leaf=_is_dict)
        if len(children) == 1 and children[0] is tree:
            return [tree], next
    parts = list(map(take_apart, children))

    def rebuild(leaves: Iterator[Any]) -> Any:
        new = [rebuild_child(leaves) for _, rebuild_child in parts]
        if all(child is old for child, old in zip(new, children, strict=True)):
            return tree
        if not _is_dict(tree):
            return structure.unflatten(new)
        changed = copy.copy(tree)
        changed.update(zip(keys, new, strict=True))
        return changed

    return [leaf for leaves, _ in parts for leaf in leaves], rebuild


def names(tree: Any, name: str) -> list[str]:
    """Of the leaves of `take_apart`."""
    if _is_dict(tree):
        children = [(f"[{key!r}]", tree[key]) for key in _sorted_if_possible(tree)]
    else:
        found = jax.tree.leaves_with_path(tree, is_leaf=_is_dict)
        children = [(jax.tree_util.keystr(path), child) for path, child in found]
    return [
        each for key, child in children for each in (names(child, name + key) if key else [name])
    ]


def _sorted_if_possible(keys: Any) -> list[Any]:
    try:
        return sorted(keys)
    except TypeError:
        return list(keys)


def choices(leaves: Sequence[Any], required: Sequence[bool]) -> list[list[bool]]:
    """Sets of leaves to trace, from the most to the fewest. Later ones suit more functions."""
    tests = (
        lambda leaf: isinstance(leaf, Array) or _is_host_data(leaf),
        lambda leaf: isinstance(leaf, Array) or (_is_host_data(leaf) and np.ndim(leaf) > 0),
        lambda leaf: isinstance(leaf, Array) or (_is_host_data(leaf) and np.ndim(leaf) == 0),
        lambda leaf: isinstance(leaf, Array),
        lambda leaf: isinstance(leaf, jax.core.Tracer),
    )
    pairs = list(zip(leaves, required, strict=True))
    sets = (tuple(needed or test(leaf) for leaf, needed in pairs) for test in tests)
    return list(map(list, dict.fromkeys(sets)))


def _is_host_data(leaf: Any) -> bool:
    # Subclasses, such as matrices and masked arrays, have arithmetic of their own.
    if type(leaf) is np.ndarray:
        return leaf.dtype.kind in "biufc" and _fits(leaf)
    return (type(leaf) in (float, complex) or isinstance(leaf, np.inexact)) and _fits(leaf)


def _fits(leaf: Any) -> bool:
    """Whether JAX's dtype for a host value can hold it."""
    exact = np.asarray(leaf)
    dtype = jax.dtypes.canonicalize_dtype(exact.dtype)
    return dtype == exact.dtype or not _differ(exact, _cast(exact, dtype))


def snapshot(leaf: Any) -> Any:
    """A copy of a NumPy array, which JAX would otherwise read later, while the solve runs."""
    if not isinstance(leaf, np.ndarray):
        return leaf
    return _cast(np.array(leaf), jax.dtypes.canonicalize_dtype(leaf.dtype))


def _cast(array: Any, dtype: Any) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.asarray(array).astype(dtype, copy=False)


def _differ(wide: np.ndarray, narrow: np.ndarray) -> bool:
    if wide.dtype.kind not in "fc":
        return not np.array_equal(wide, narrow)
    finite = np.isfinite(wide)
    with np.errstate(all="ignore"):
        error = np.abs(narrow - wide).max(initial=0, where=finite)
    return not error <= _MOST_LOSS * np.abs(wide).max(initial=0, where=finite)


class _Both:
    """A value that Python would compute in 64 bits, and what tracing makes of it."""

    def __init__(self, wide: np.ndarray, narrow: np.ndarray, from_args: bool) -> None:
        self.wide, self.narrow, self.from_args = wide, narrow, from_args


def tracing_loses_digits(jaxpr: Any, constants: Sequence[Any], inputs: Sequence[Any]) -> bool:
    """Whether arithmetic on host arguments alone overflows or cancels once it is traced.

    A direct call does that arithmetic in 64 bits, even while JAX works in 32: `t - t[0]` for
    time stamps, say. So it is done here in both widths, and compared.
    """
    narrowing = jax.dtypes.canonicalize_dtype(float) != np.float64
    if not narrowing or not any(map(_is_host_data, inputs)):
        return False
    lost = False

    def both(value: Any, from_args: bool) -> _Both | None:
        if not isinstance(value, np.ndarray | np.generic | int | float | complex):
            return None
        wide = np.asarray(value)
        narrow = _cast(wide, jax.dtypes.canonicalize_dtype(wide.dtype))
        if not from_args and wide.ndim and wide.dtype == np.float32:
            # A closed-over array has been rounded already, so its error is put back.
            wide = wide * np.float64(1 + np.finfo(np.float32).eps / 2)
        return _Both(wide, narrow, from_args)

    def apply(equation: Any, operands: list[Any]) -> list[_Both | None]:
        nonlocal lost
        known: list[Any] = [
            both(value, False) if isinstance(atom, Literal) else value
            for atom, value in zip(equation.invars, operands, strict=True)
        ]
        on_host = all(isinstance(value, _Both) for value in known)
        usable = on_host and equation.primitive.name in _ON_THE_HOST
        if not (usable and any(value.from_args for value in known)):
            return [None] * len(equation.outvars)
        dtype = equation.outvars[0].aval.dtype
        if jnp.issubdtype(dtype, jax.dtypes.extended):
            return [None] * len(equation.outvars)
        wider = np.dtype({"f": float, "i": np.int64, "c": complex}.get(dtype.kind, dtype))
        wides = [value.wide for value in known]
        if equation.primitive.name != "convert_element_type" or dtype.kind in "iu":
            wides = rules.evaluate(equation, wides)
        narrows = rules.evaluate(equation, [value.narrow for value in known])
        outputs = [
            _Both(_cast(wide, wider), _cast(narrow, dtype), True)
            for wide, narrow in zip(wides, narrows, strict=True)
        ]
        lost = lost or any(_differ(output.wide, output.narrow) for output in outputs)
        return [*outputs]

    values = [both(value, False) for value in constants] + [both(value, True) for value in inputs]
    interpret(jaxpr, values, opening_jits(apply))
    return lost

"""The values that each variable may take.

A discrete variable's *rank* counts its allowed values: it is the whole number itself, or the place
in its catalogue. Between two of them it is a fraction. The search sees only ranks.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from objpen_jax._src.base.arrays import gather, is_traced
from objpen_jax._src.capture import inputs
from objpen_jax._src.capture.inputs import Layout, parts_of
from objpen_jax._src.capture.names import Names


class Domain(NamedTuple):
    is_discrete: Any
    catalogues: tuple[Any, ...]
    """For each leaf of x, its values in order; or None."""

    def ranks(self, layout: Layout, x: Array) -> Array:
        return self._mapped(layout, _rank, x)

    def values(self, layout: Layout, ranks: Array) -> Array:
        """Of whole ranks."""
        return self._mapped(
            layout, lambda table, own: gather(table, own.astype(np.int32)).astype(own.dtype), ranks
        )

    def whole_box(self, layout: Layout, limits: Array) -> Array:
        """The least and the greatest rank inside the bounds."""
        sides = self._mapped(layout, _first, limits[0]), self._mapped(layout, _last, limits[1])
        return jnp.where(
            self.is_discrete[None], jnp.stack([jnp.ceil(sides[0]), jnp.floor(sides[1])]), 0
        )

    def limits(self, layout: Layout, limits: Array, box: Array) -> Array:
        """The bounds of a node. An empty `box` gives NaN, which no solve accepts."""
        is_empty = ~(box[0] <= box[1])
        own = jnp.stack([self.values(layout, jnp.where(is_empty, 0, side)) for side in box])
        return jnp.where(self.is_discrete[None], jnp.where(is_empty[None], jnp.nan, own), limits)

    def _mapped(self, layout: Layout, change: Callable[[Any, Array], Array], flat: Array) -> Array:
        if all(table is None for table in self.catalogues):
            return flat
        parts = lax.split(flat, [int(np.prod(shape)) for shape in layout.shapes])
        pairs = zip(self.catalogues, parts, strict=True)
        return jnp.concatenate(
            [own if table is None else change(table, own) for table, own in pairs]
        )


def _first(table: Any, lower: Any) -> Any:
    """Bounds are rounded inward and a catalogue is not, so they may differ by a rounding."""
    table, eps = table.astype(lower.dtype), np.finfo(table.dtype).eps.item()
    least = lower - eps * abs(lower)
    return (table[None] < least[:, None]).sum(1).astype(lower.dtype)


def _last(table: Any, upper: Any) -> Any:
    return table.size - 1 - _first(-table, -upper)


def _rank(table: Array, x: Array) -> Array:
    """Each gap between two values counts for the share of it that lies below x."""
    table = jnp.asarray(table, x.dtype)
    gaps = jnp.diff(table)[None]
    above = x[:, None] - table[None, :-1]
    return jnp.sum(jnp.where(above >= gaps, 1, jnp.where(above > 0, above / gaps, 0)), axis=1)


def read_domain(integrality: Any, choices: Any, layout: Layout) -> Domain:
    if integrality is None and choices is None:
        raise ValueError(
            "minimize_integer needs integrality or choices. Pass integrality=True if all variables "
            "are whole numbers, or use op.minimize if none is."
        )
    mask = inputs.read_side(integrality, layout, 0, "integrality", "x0")
    if not is_traced(mask) and not np.isin(mask, (0, 1)).all():
        raise ValueError("integrality must hold only True and False, or 1 and 0.")
    tables = _tables(choices, layout.tree.unflatten(layout.types))
    listed = np.repeat([each is not None for each in tables], [each.size for each in layout.types])
    return Domain((mask != 0) | listed, tuple(tables))


def _tables(choices: Any, template: Any) -> list[Any]:
    """One for each leaf of x0. None or a flat list of numbers covers a whole subtree."""
    kinds = jax.tree.leaves(template)
    if choices is None:
        return [None] * len(kinds)
    node: Any
    children, node = jax.tree.flatten(template, is_leaf=lambda child: child is not template)
    is_leaf = isinstance(template, jax.ShapeDtypeStruct)
    if is_leaf or _is_catalogue(choices):
        return [_table(choices, kind.dtype) for kind in kinds]
    remedy = (
        "Give every part its values, with None where any is allowed, or pass one list of values."
    )
    parts = parts_of(choices, node, "choices", remedy)
    return [table for pair in zip(parts, children, strict=True) for table in _tables(*pair)]


def _is_catalogue(choices: Any) -> bool:
    if isinstance(choices, list | tuple | set | frozenset | range):
        return all(each is not None and np.shape(each) == () for each in choices)
    return hasattr(choices, "shape")


def _table(values: Any, dtype: np.dtype) -> Any:
    if _is_catalogue(values):
        listed = values if hasattr(values, "shape") else list(values)
        table = inputs.as_real_array(listed, "choices").astype(dtype)
        if table.ndim == 1 and table.size and (is_traced(table) or np.isfinite(table).all()):
            return jnp.sort(table) if is_traced(table) else np.unique(table)
    raise ValueError(
        f"choices must give each leaf of x0 None or one flat list of finite values, with at least "
        f"one in it, not {values!r}. For entries with different catalogues, make x0 a dict."
    )


def most_halvings(domain: Domain, layout: Layout, limits: Any) -> int:
    """How often the root's box can be halved. It raises if that is known to be empty."""
    bits = np.finfo(layout.dtype).nmant + 2
    if is_traced((domain, limits)):
        return bits * (
            layout.size if is_traced(domain.is_discrete) else int(domain.is_discrete.sum())
        )
    counts = np.floor(limits[1]) - np.ceil(limits[0]) + 1
    ends = np.cumsum([kind.size for kind in layout.types])
    for table, kind, end in zip(domain.catalogues, layout.types, ends, strict=True):
        if table is not None:
            lower, upper = limits[:, end - kind.size : end]
            counts[end - kind.size : end] = _last(table, upper) - _first(table, lower) + 1
    for at in np.flatnonzero(domain.is_discrete & (counts < 1))[:1]:
        name = Names({"x": layout.tree.unflatten(layout.types)}, {})[at]
        raise ValueError(
            f"bounds leave no allowed value for {name}: lo = {limits[0, at]}, "
            f"hi = {limits[1, at]}. Widen them, or change integrality or choices."
        )
    return int(np.minimum(np.ceil(np.log2(counts[domain.is_discrete])), bits).sum())

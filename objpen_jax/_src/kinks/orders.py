"""Sorted entries, eigenvalues and singular values, in terms of sums of the largest ones.

Such a sum is convex, and has an epigraph (Ogryczak and Tamir 2003; Alizadeh 1995). Each reader of
an ordered array gets its own stand-in, with as few of those sums as give it the same result.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from objpen_jax._src.base.arrays import gather
from objpen_jax._src.evaluator import rules
from objpen_jax._src.kinks import atoms
from objpen_jax._src.kinks.graph import Node, Value

# A row for each pair of an entry and a sum, or for each entry of a matrix and a sum.
_MOST_ENTRIES, _MOST_MATRIX_ENTRIES = 100_000, 1_600
_MOVES = "broadcast_in_dim dynamic_slice gather reshape rev slice squeeze transpose".split()  # noqa: SIM905
_REDUCTIONS = {"reduce_sum": 0, "reduce_max": 1, "reduce_min": -1}


class Order(NamedTuple):
    """An equation that puts values in order. A *label* is size·set + rank, from the least."""

    node: Node
    output: Value
    size: int
    labels: np.ndarray
    """Of the output's entries."""

    @classmethod
    def of(cls, node: Node) -> "Order | None":
        if node.name not in ("sort", "top_k", "eigh", "svd") or len(node.inputs) != 1:
            return None
        kind, given = node.inputs[0].type, node.equation.params
        output = node.outputs[node.name == "eigh"]
        others = (each for each in node.outputs if each is not output)
        if not node.moves or any(each.readers or each.is_returned for each in others):
            return None
        if kind.dtype.kind != "f" or given.get("subset_by_index") or not output.type.size:
            return None
        axis, shape = cls.axis_of(node), output.type.shape
        size = kind.shape[axis] if node.name == "top_k" else shape[axis]
        ranks = np.arange(size)[:: -1 if node.name in ("top_k", "svd") else 1][: shape[axis]]
        labels = size * np.arange(math.prod(shape) // shape[axis])[:, None] + ranks
        labels = labels.reshape(*np.delete(shape, axis), -1)
        return cls(node, output, size, np.moveaxis(labels, -1, axis)) if size > 1 else None

    @staticmethod
    def axis_of(node: Node) -> int:
        return node.equation.params.get("dimension", node.equation.params.get("axis", -1))

    def fits(self, sums: int) -> bool:
        is_vector, shape = self.node.name in ("sort", "top_k"), self.node.inputs[0].type.shape
        entries = math.prod(shape)
        if self.node.name == "svd":
            entries = math.prod(shape[:-2]) * sum(shape[-2:]) ** 2
        most = _MOST_ENTRIES if is_vector else _MOST_MATRIX_ENTRIES
        return sums * entries * math.prod(self.node.turns) <= most


class Sums:
    """Of the ranks of an `Order`, traced from its operand. Each array has an entry for each set."""

    def __init__(self, order: Order, operand: Array) -> None:
        self.size, self.name = order.size, order.node.name
        self.is_vector = self.name in ("sort", "top_k")
        if self.is_vector:
            self.values = jnp.moveaxis(operand, Order.axis_of(order.node), -1).reshape(
                -1, self.size
            )
            self.total = jnp.sum(self.values, -1)
            return
        matrix = operand.reshape(-1, *operand.shape[-2:])
        if self.name == "eigh":
            half = jnp.tril(matrix if order.node.equation.params["lower"] else matrix.mT)
            self.values = half + jnp.tril(half, -1).mT
        else:
            # The eigenvalues of this are the singular values, their negatives, and zeros.
            height, width = matrix.shape[-2:]
            half = jnp.pad(matrix, [(0, 0), (0, width), (height, 0)])
            self.values = half + half.mT
        self.total = jnp.sum(
            self.values * np.eye(self.values.shape[-1], dtype=operand.dtype)[None], (1, 2)
        )

    def top(self, count: int, sign: int = 1) -> Any:
        """Of so many of the largest, or with the sign -1 of the least."""
        largest = atoms.largest if self.is_vector else atoms.largest_eigenvalues
        if count == 0:
            return 0 * self.total
        return largest(self.values, count) if sign > 0 else -largest(-self.values, count)

    def between(self, first: int, end: int) -> Array:
        """From the nearer end, so that the least is as cheap as the largest."""
        size = self.size
        if self.name == "svd" or 2 * first >= size:
            own = self.top(size - first)
            return own if end == size else own - self.top(size - end)
        if 2 * end < size:
            return self.top(end, -1) if first == 0 else self.top(end, -1) - self.top(first, -1)
        return self.total - self.top(first, -1) - self.top(size - end)

    def alone(self, first: int, end: int, sign: int) -> Array:
        """The same, if no other rank is read. It is to be pushed down, or with the sign -1 up.

        The entries beyond it are left out, so it is convex for as long as those stay the same.
        """
        if not self.is_vector or first == 0 or end == self.size:
            return self.between(first, end)
        ranks = jnp.argsort(jnp.argsort(lax.stop_gradient(self.values)))
        if sign > 0:
            return atoms.largest(jnp.where(ranks < end, self.values, -jnp.inf), end - first)
        return -atoms.largest(jnp.where(ranks >= first, -self.values, -jnp.inf), end - first)


@dataclass(frozen=True, eq=False)
class StandIn:
    """For one operand of a reader, whose entries have these `labels`."""

    order: Order
    labels: np.ndarray
    kind: str
    """"mean" if only the sum of its ranks matters; "end" or "ends" if only the extremes do."""
    sign: int

    @property
    def ranks(self) -> list[int]:
        return np.unique(self.labels % self.order.size).tolist()

    @property
    def key(self) -> tuple[Any, ...]:
        return self.kind, self.sign, self.labels.shape, self.labels.tobytes()

    def traced(self, sums: Sums) -> Array:
        size, ranks = self.order.size, self.ranks
        sets, own = np.divmod(self.labels, size)
        if self.kind == "mean":
            return gather(sums.alone(ranks[0], ranks[-1] + 1, self.sign) / len(ranks), sets)
        if self.kind == "each":
            columns = [sums.between(rank, rank + 1) for rank in ranks]
            return gather(
                jnp.stack(columns).ravel(), np.searchsorted(ranks, own) * len(sums.total) + sets
            )
        # The mean lies between the extremes, so a row on it adds nothing. Nor does |0|.
        filled = gather(sums.total / size * (self.kind == "end"), sets)
        for sign, rank in (1, size - 1), (-1, 0):
            if self.kind == "ends" or sign == self.sign:
                end = sums.top(1, sign) * (sign if self.kind == "ends" else 1)
                filled = jnp.where(own == rank, gather(end, sets), filled)
        return filled


def stand_ins(
    order: Order, constants: Mapping[Value, np.ndarray], pushed_up: set[Value], rows: bool
) -> dict[tuple[Node | None, Value], StandIn]:
    """By the reader, or None for the function's outputs, and its operand; or none if too large.

    Those outputs are inequalities if `rows`. A stand-in of the kind "ends" is for an `abs`, and
    replaces its output.
    """
    found: dict[tuple[Node | None, Value], StandIn] = {}
    for reader, value, labels in _readers(order.output, order.labels, constants):
        if reader and reader.name == "abs" and order.node.name != "svd":
            sign, groups = _ending(reader.output, None, labels, rows)
            if sign == 1 and all(_has_rank(groups, order.size, at) for at in (0, order.size - 1)):
                found[reader, value] = StandIn(order, labels, "ends", 1)
                continue
        sign, groups = _ending(value, reader, labels, rows, alone=True)
        own, kind = labels % order.size, "each"
        is_convex = sign == 1 or (sign == -1 and order.node.name != "svd")
        if is_convex and _has_rank(groups, order.size, order.size - 1 if sign == 1 else 0):
            kind = "end"
        elif own.min() == own.max() or (sign == 0 and _is_run(groups, order.size)):
            kind, sign = "mean", -1 if value in pushed_up else 1
        found[reader, value] = StandIn(order, labels, kind, sign or 1)
    sums = (len(each.ranks) if each.kind == "each" else 1 for each in found.values())
    return found if found and order.fits(max(sums)) else {}


def _readers(
    value: Value, labels: np.ndarray, constants: Mapping[Value, np.ndarray]
) -> Iterator[tuple[Node | None, Value, np.ndarray]]:
    """Beyond any operations that only move entries to known places."""
    yield from [(None, value, labels)] if value.is_returned else []
    for reader in value.readers:
        first, *others = reader.inputs
        if reader.name in _MOVES and first is value and all(each in constants for each in others):
            operands = [labels + 1.0, *(constants[each] for each in others)]
            (moved,) = rules.evaluate(reader.equation, operands)
            # An index may have been out of range.
            if moved.size and np.all(moved >= 1):
                yield from _readers(reader.output, moved.astype(int) - 1, constants)
                continue
        yield reader, value, labels


def _ending(
    value: Value, reader: Node | None, labels: np.ndarray, rows: bool, alone: bool = False
) -> tuple[int | None, np.ndarray]:
    """What becomes of some entries, if one affine function is applied to them all first.

    That is 0 if they are summed; 1 or -1 if only the largest or the least matters; and else None.
    With it come the labels of each group that is so reduced. If `alone`, only this `reader` counts.
    """
    sign = 1
    while True:
        if not alone:
            if len(value.readers) + value.is_returned != 1:
                return None, labels
            reader = value.readers[0] if value.readers else None
        if reader is None:
            return (sign or None) if rows else None, labels.reshape(1, -1)
        if reader.name in _REDUCTIONS:
            axes, way = reader.equation.params["axes"], _REDUCTIONS[reader.name]
            if value.type.shape != labels.shape:
                return None, labels
            groups = np.moveaxis(labels, axes, range(-len(axes), 0))
            return way and (way * sign or None), groups.reshape(reader.output.type.size, -1)
        if (slope := _slope(reader, value)) is None:
            return None, labels
        if reader.name in ("concatenate", "reshape") and not reader.output.is_returned:
            return None, labels
        value, sign, alone = reader.output, sign * slope, False


def _slope(node: Node, value: Value) -> int | None:
    """Its sign, or 0 if that is unknown; or None unless the node treats all entries alike."""
    others = [each for each in node.inputs if each is not value]
    if node.name in ("concatenate", "reshape") or node.is_copy:
        return 1
    if node.name == "neg":
        return -1
    if len(node.inputs) != 2 or len(others) != 1 or not _is_uniform(others[0]):
        return None
    if node.name in ("add", "sub"):
        return -1 if node.name == "sub" and node.inputs[1] is value else 1
    if node.name == "mul" or (node.name == "div" and node.inputs[0] is value):
        return 1 if others[0].is_nonnegative else 0 if others[0].literal is None else -1
    return None


def _is_uniform(value: Value) -> bool:
    source = value.source
    if source is not None and source.name == "broadcast_in_dim":
        return _is_uniform(source.inputs[0])
    return value.type.size == 1


def _has_rank(groups: np.ndarray, size: int, rank: int) -> bool:
    """Whether each group has that rank of every set that it has any entry of."""
    return all(np.isin(group - group % size + rank, group).all() for group in groups)


def _is_run(groups: np.ndarray, size: int) -> bool:
    """Whether each group has the same run of ranks from each of its sets, once each."""
    first, last = (groups % size).min(), (groups % size).max()
    runs = (
        np.unique(group // size)[:, None] * size + np.arange(first, last + 1) for group in groups
    )
    return all(np.array_equal(np.sort(a), b.ravel()) for a, b in zip(groups, runs, strict=True))

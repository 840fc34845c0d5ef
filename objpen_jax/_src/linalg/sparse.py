"""The system with sparse H and J, by an LDLᵀ whose pivots' signs tell whether it is definite."""

import contextlib
import functools
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from objpen_jax._src.base.arrays import gather
from objpen_jax._src.linalg import blocks, extended, ldl, ordering
from objpen_jax._src.linalg.elimination import ByBlocks, ByColumns, ByPlatform, Elimination
from objpen_jax._src.linalg.padded import PaddedMatrix, Padding
from objpen_jax._src.linalg.schedule import Schedule
from objpen_jax._src.linalg.system import Factor, Pair, System, rounding_floor


class Plan:
    """All that depends only on the patterns of H and J.

    Without pivoting, the order decides the accuracy. Sparse rows go first, which leaves a matrix
    that is positive definite whenever the system is, and so needs none. Dense rows would fill
    that matrix, so they go last.
    """

    def __init__(
        self,
        hessian: ordering.Graph,
        jacobian: ordering.Graph,
        dense_rows: np.ndarray,
        most_bytes: float,
    ) -> None:
        rows, variables = jacobian.shape
        self.hessian = hessian.tocoo()
        self.jacobian = jacobian.tocoo()
        sparse_rows = np.delete(np.arange(rows), dense_rows)
        coupling = jacobian[sparse_rows]
        # Each such row is a clique. Even forming those can take too much.
        if np.sum(np.diff(coupling.indptr).astype(float) ** 2) > most_bytes:
            raise ordering.TooMuchFillError
        graph = scipy.sparse.csr_array(hessian + hessian.T + coupling.T @ coupling)
        self.lower = np.flatnonzero(self.hessian.row > self.hessian.col)
        own = np.flatnonzero(self.hessian.row == self.hessian.col)
        self.own = np.full(variables, hessian.nnz)
        self.own[self.hessian.row[own]] = own
        every = np.arange(variables + rows)
        first = np.r_[self.hessian.row[self.lower], variables + self.jacobian.row, every]
        second = np.r_[self.hessian.col[self.lower], self.jacobian.col, every]

        def scheduled(order: np.ndarray) -> tuple[Schedule, np.ndarray]:
            ranks = np.argsort(np.r_[variables + sparse_rows, order, variables + dense_rows])
            negative = sparse_rows.size, dense_rows.size
            return Schedule(ranks[first], ranks[second], negative, most_bytes), ranks

        options, sweep = [scheduled(ordering.nested_dissection(graph))], ordering.sweep(graph)
        # Only a CPU takes the updates one by one, and so does not mind a deep tree.
        fill = options[0][0].fill - self.jacobian.nnz - every.size
        if ordering.most_fill(graph, sweep) < fill:
            with contextlib.suppress(ordering.TooMuchFillError):
                options.append(scheduled(sweep))
        self.schedule, ranks = min(options, key=lambda option: option[0].nanoseconds)
        # The solver counts on the same digits everywhere, and fronts have fewer.
        is_alike = bool(options[0][0].fronts) == bool(self.schedule.fronts)
        self._shallow = *(options[0] if is_alike else (self.schedule, ranks)), sparse_rows.size
        self._in_turn = ByColumns(self.schedule, ranks, variables, in_turn=True)

    @functools.cached_property
    def by_levels(self) -> Elimination:
        """For an accelerator or NumPy, which need few operations on long arrays."""
        (schedule, ranks, sparse_rows), variables = self._shallow, self.own.size
        found = None if schedule.fronts else blocks.planned(schedule, sparse_rows)
        if found is None:
            return ByColumns(schedule, ranks, variables, in_turn=False)
        return ByBlocks(found, ranks, variables)

    @functools.cached_property
    def by_platform(self) -> Elimination:
        return ByPlatform(self._in_turn, self.by_levels)

    @functools.cached_property
    def paddings(self) -> tuple[Padding, Padding, Padding]:
        """For H, J and Jᵀ."""
        hessian, jacobian = self.hessian, self.jacobian
        return (
            Padding.of(hessian.row, hessian.col, hessian.shape),
            Padding.of(jacobian.row, jacobian.col, jacobian.shape),
            Padding.of(jacobian.col, jacobian.row, jacobian.shape[::-1]),
        )

    def eps_ratio(self, dtype: np.dtype) -> float:
        """The elimination's machine epsilon, over that of its entries."""
        wide = ldl.is_extended(self.schedule, dtype)
        return extended.EPS / float(np.finfo(dtype).eps) if wide else 1

    def system(self, hessian: Array, jacobian: Array, in_numpy: bool = False) -> "SparseSystem":
        """For the entries, in the order of the patterns."""
        pairs = zip(self.paddings, (hessian, jacobian, jacobian), strict=True)
        first, second, third = (padding.filled(entries) for padding, entries in pairs)
        way = self.by_levels if in_numpy else self.by_platform
        return SparseSystem((hessian, jacobian), first, second, third, self, way)


@jax.tree_util.register_dataclass
@dataclass
class SparseSystem(System):
    entries: Pair
    hessian: PaddedMatrix
    jacobian: PaddedMatrix
    transpose: PaddedMatrix
    plan: Plan = field(metadata={"static": True})
    elimination: Elimination = field(metadata={"static": True})
    matches_pattern: Array | bool = True

    def curvature(self, step: Array) -> Array:
        return self.hessian.times(step)

    def forward(self, step: Array) -> Array:
        return self.jacobian.times(step)

    def backward(self, multipliers: Array) -> Array:
        return self.transpose.times(multipliers)

    def curvature_sizes(self) -> Array:
        return self.hessian.mapped(jnp.abs).times(
            jnp.ones(self.plan.own.size, self.entries[0].dtype)
        )

    def own_curvature(self) -> Array:
        return gather(
            jnp.append(self.entries[0], jnp.zeros((), self.entries[0].dtype)), self.plan.own
        )

    def factor(self, diagonal: Array, delta_c: Array) -> Factor:
        plan, (hessian, jacobian) = self.plan, self.entries
        own = self.own_curvature()
        of_rows = self.transpose.mapped(jnp.square).times(1 / delta_c)
        floor = rounding_floor(own + plan.eps_ratio(own.dtype) * of_rows)
        parts = gather(hessian, plan.lower), jacobian, own + diagonal + floor, -delta_c
        return Factor(diagonal, delta_c, self.elimination.factorise(jnp.concatenate(parts)))

    def approximate(self, factor: Factor, right: Pair) -> Pair:
        found, definite = factor.parts
        step, multipliers = self.elimination.solve(self, found, factor.delta_c, right)
        return jnp.where(definite, step, jnp.nan), multipliers

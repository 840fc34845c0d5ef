"""The ways to factorise a sparse system, and the choice between them by platform."""

import functools
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from objpen_jax._src.base.arrays import gather
from objpen_jax._src.linalg import block_ldl, ldl
from objpen_jax._src.linalg.blocks import Blocks
from objpen_jax._src.linalg.schedule import Schedule
from objpen_jax._src.linalg.system import Pair, System
from objpen_jax._src.xla.kernels import total


class Elimination(Protocol):
    def factorise(self, entries: Array) -> tuple[Any, Array]:
        """The factor, and whether its pivots' signs show the system to be definite."""

    def solve(self, system: System, factor: Any, delta_c: Array, right: Pair) -> Pair: ...


class ByColumns:
    """`ranks` has the place of each variable and row in the order of elimination."""

    def __init__(
        self, schedule: Schedule, ranks: np.ndarray, variables: int, in_turn: bool
    ) -> None:
        self._ranks, self._occupants, self._variables = ranks, np.argsort(ranks), variables
        # Jitted, so that their tables are made once however often a solve calls them.
        self._factorise = jax.jit(functools.partial(ldl.factorise, schedule, in_turn))
        self._solve = jax.jit(functools.partial(ldl.solve, schedule, in_turn))

    def factorise(self, entries: Array) -> tuple[Any, Array]:
        factor = self._factorise(entries)
        return factor, _positives(factor.pivots) == self._variables

    def solve(self, system: System, factor: Any, delta_c: Array, right: Pair) -> Pair:
        placed = gather(jnp.concatenate(right), self._occupants)
        answer = gather(self._solve(factor, placed), self._ranks)
        return answer[: self._variables], answer[self._variables :]


class ByBlocks:
    def __init__(self, blocks: Blocks, ranks: np.ndarray, variables: int) -> None:
        self._blocks, self._variables = blocks, variables
        self._is_sparse = ranks[variables:] < blocks.first
        self._occupants = np.argsort(ranks)[blocks.first :]
        self._ranks = np.maximum(ranks - blocks.first, 0)
        self._factorise = jax.jit(functools.partial(block_ldl.factorise, blocks), static_argnums=0)
        self._solve = jax.jit(functools.partial(block_ldl.solve, blocks))

    def factorise(self, entries: Array) -> tuple[Any, Array]:
        factor = self._factorise(entries.dtype == np.float32, entries)
        pivots = gather(
            jnp.concatenate([each.ravel() for each in factor.pivots]), self._blocks.homes
        )
        return factor, _positives(pivots) == self._variables

    def solve(self, system: System, factor: Any, delta_c: Array, right: Pair) -> Pair:
        top = right[0] + system.backward(jnp.where(self._is_sparse, right[1] / delta_c, 0))
        placed = gather(jnp.concatenate([top, right[1]]), self._occupants)
        answer = gather(self._solve(factor, placed), self._ranks)
        step, of_dense = answer[: self._variables], answer[self._variables :]
        return step, jnp.where(
            self._is_sparse, (system.forward(step) - right[1]) / delta_c, of_dense
        )


class ByPlatform:
    """That which the program is compiled for. XLA drops the other's factor, which nothing reads."""

    def __init__(self, cpu: Elimination, other: Elimination) -> None:
        # Jitted, so that the tables of each stay inside its branch.
        self._cpu, self._other = (
            (jax.jit(each.factorise), jax.jit(each.solve)) for each in (cpu, other)
        )

    def factorise(self, entries: Array) -> tuple[Any, Array]:
        def blank(way: Any) -> Any:
            return jax.tree.map(jnp.zeros_like, way[0].eval_shape(entries)[0])

        def on_cpu(entries: Array) -> tuple[Any, Array]:
            factor, definite = self._cpu[0](entries)
            return (factor, blank(self._other)), definite

        def elsewhere(entries: Array) -> tuple[Any, Array]:
            factor, definite = self._other[0](entries)
            return (blank(self._cpu), factor), definite

        return lax.platform_dependent(entries, cpu=on_cpu, default=elsewhere)

    def solve(self, system: System, factor: Any, delta_c: Array, right: Pair) -> Pair:
        return lax.platform_dependent(
            cpu=lambda: self._cpu[1](system, factor[0], delta_c, right),
            default=lambda: self._other[1](system, factor[1], delta_c, right),
        )


def _positives(pivots: Array) -> Array:
    return total((pivots > 0).astype(jnp.int32))

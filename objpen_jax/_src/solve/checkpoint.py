"""A method's whole state as one vector, so that a solve can go on where it left off.

The vector's length depends only on the numbers of variables and rows, so that results of different
methods have one structure and can be selected between. It holds bits and not floats, so it has no
derivative and no NaN. L-BFGS's pairs are far larger, and lie in a second vector that may be empty.
"""

import itertools
import math
import zlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from objpen_jax._src.base.arrays import flatten, select
from objpen_jax._src.problem.problem import Options
from objpen_jax._src.solve.state import State
from objpen_jax._src.xla.kernels import total

# Enough for either method's state.
_PER_VARIABLE, _PER_ROW, _NUMBERS = 13, 7, 64


class Marks(NamedTuple):
    """Checksums that tell whether a checkpoint belongs to a solve."""

    problem: Array
    """Of the arrays that the functions read, and of the bounds."""
    start: Array


def word_type(dtype: np.dtype) -> np.dtype:
    return np.dtype(f"uint{8 * np.dtype(dtype).itemsize}")


def blank(
    variables: int,
    rows: int,
    dtype: np.dtype,
    memory: int = 0,
    leading: tuple[int, ...] = (),
    tuning: int = 0,
) -> tuple[Any, Any]:
    size = _PER_VARIABLE * variables + _PER_ROW * rows + _NUMBERS + tuning
    return np.zeros((*leading, size), word_type(dtype)), np.zeros(
        (*leading, memory), word_type(dtype)
    )


def marks_of(data: Any, start: Array, options: Options) -> Marks:
    return Marks(_checksum((*data, options.relaxation), start.dtype), _checksum(start, start.dtype))


def _checksum(arrays: Any, dtype: np.dtype) -> Array:
    """It is exact, so every compiled program finds the same."""

    def real(leaf: Array) -> Array:
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return jax.random.key_data(leaf)
        return jnp.stack([leaf.real, leaf.imag]) if jnp.iscomplexobj(leaf) else leaf

    word = word_type(dtype)
    bits = lax.bitcast_convert_type(flatten(jax.tree.map(real, arrays), dtype), word)
    # The fold brings the exponent down, where the odd weights carry it into every bit.
    bits ^= bits >> (4 * word.itemsize)
    return total(bits * (2 * jnp.arange(bits.size, dtype=word) + 1))


def save(state: State, marks: Marks, sizes: tuple[int, int], wanted: Array) -> tuple[Array, Array]:
    """Zeros unless `wanted`, so that finished results compare as they always have."""
    dtype = state.iterate.x.dtype
    word, (core, memory) = word_type(dtype), _parts(state, sizes[1])
    head = jnp.stack([jnp.asarray(_layout(state), word), *marks])

    def words(part: Any, size: int, head: Array) -> Array:
        bits = jnp.concatenate([head, lax.bitcast_convert_type(_packed(part, dtype), word)])
        return jnp.where(wanted, jnp.pad(bits, (0, size - bits.size)), 0)

    return words(core, sizes[0], head), words(memory, sizes[1], head[:0])


def load(saved: tuple[Array, Array], like: State) -> tuple[Array, Marks, State]:
    """Whether it holds a state such as `like`; its marks; and that state."""
    dtype, (core, memory) = like.iterate.x.dtype, _parts(like, saved[1].size)

    def part(bits: Array, like: Any) -> Any:
        leaves, tree = jax.tree.flatten(like)
        order = _by_type(leaves)
        sizes = [jnp.size(leaves[number]) for number in order]
        numbers = lax.bitcast_convert_type(bits[: sum(sizes)], dtype)
        pieces = dict(zip(order, lax.split(numbers, sizes) if sizes else [], strict=True))
        filled = [pieces[at].reshape(old.shape).astype(old.dtype) for at, old in enumerate(leaves)]
        return jax.tree.unflatten(tree, filled)

    fits = saved[0][0] == np.asarray(_layout(like), saved[0].dtype)
    state = part(saved[0][1 + len(Marks._fields) :], core)
    if core.memory is None:
        # Pairs that were not saved are learned afresh.
        kept = (
            like.memory
            if memory is None
            else select(jnp.any(saved[1] != 0), part(saved[1], memory), memory)
        )
        state = state._replace(memory=kept)
    return fits, Marks(saved[0][1], saved[0][2]), state


def _by_type(leaves: list[Array]) -> list[int]:
    return sorted(range(len(leaves)), key=lambda number: leaves[number].dtype.kind)


def _packed(part: Any, dtype: np.dtype) -> Array:
    """Each conversion is a kernel to compile, so the flags share one, and the counts another."""
    leaves = jax.tree.leaves(part)
    kinds = itertools.groupby((leaves[at] for at in _by_type(leaves)), lambda leaf: leaf.dtype)
    return flatten([flatten(list(group), kind) for kind, group in kinds], dtype)


def _parts(state: State, room: int) -> tuple[Any, Any]:
    """What goes in each vector. A memory of mere numbers is part of the first."""
    shapes = [jnp.shape(leaf) for leaf in jax.tree.leaves(state.memory)]
    if not any(shapes):
        return state, None
    fits = sum(map(math.prod, shapes)) <= room
    return state._replace(memory=None), state.memory if fits else None


def _layout(state: State) -> int:
    """It changes with the fields of the state, so a later release never misreads a checkpoint."""
    named = [
        (jax.tree_util.keystr(path), jnp.shape(leaf), leaf.dtype.kind)
        for path, leaf in jax.tree.leaves_with_path(state)
    ]
    return zlib.crc32(repr(named).encode()) | 1

"""The entries of a PyTree, named as the user would write them, such as `ramp[17]`."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

Path = Sequence[Any]


def name_of(root: str, path: Path) -> str:
    """The `root`, such as "x" or "ineq", is left out if the user has named what lies under it."""
    parts = []
    for key in path:
        label = jax.tree_util.keystr((key,), simple=True)
        is_word = isinstance(key, jax.tree_util.GetAttrKey) or not label.lstrip("-").isdigit()
        parts.append(f".{label}" if is_word else f"[{label}]")
    name = "".join(parts)
    return name[1:] if name.startswith(".") else root + name


def indexed(name: str, shape: tuple[int, ...], entry: int) -> str:
    return name + (str([int(at) for at in np.unravel_index(entry, shape)]) if shape else "")


def of_functions(root: str, functions: Any) -> dict[str, str]:
    """For functions in a list: their own names, by their places. A name that repeats is none."""
    named = {
        name_of(root, path): getattr(function, "__name__", "")
        for path, function in jax.tree.leaves_with_path(functions, is_leaf=callable)
        if path and isinstance(path[-1], jax.tree_util.SequenceKey)
    }
    names = list(named.values())
    return {at: own for at, own in named.items() if own.isidentifier() and names.count(own) == 1}


class Names(Sequence[str]):
    """Of the entries of several PyTrees, end to end. Each is made only when it is asked for."""

    def __init__(self, trees: Mapping[str, Any], renamed: Mapping[str, str]) -> None:
        self._leaves = [
            (_renamed(name_of(root, path), renamed), np.shape(leaf))
            for root, tree in trees.items()
            for path, leaf in jax.tree.leaves_with_path(tree)
        ]
        self._firsts = np.cumsum([0, *(math.prod(shape) for _, shape in self._leaves)])

    def __len__(self) -> int:
        return int(self._firsts[-1])

    def __getitem__(self, entry: Any) -> Any:
        leaf = int(np.searchsorted(self._firsts, entry, side="right")) - 1
        return indexed(*self._leaves[leaf], entry - self._firsts[leaf])


def _renamed(name: str, renamed: Mapping[str, str]) -> str:
    return next((own + name[len(at) :] for at, own in renamed.items() if name.startswith(at)), name)

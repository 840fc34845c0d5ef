"""What a solve returns."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from objpen_jax._src.base.arrays import is_traced
from objpen_jax._src.solve import checkpoint
from objpen_jax._src.solve.history import History
from objpen_jax._src.solve.status import Status, describe, register_roughness, roughness_of

UNKNOWN_METHOD = -1


class Multipliers(NamedTuple):
    """Lagrange multipliers, with ∇f + Jgᵀ·ineq + Jhᵀ·eq - lower + upper = 0.

    `ineq` and `eq` have the structure of those functions' values, and `lower` and `upper`
    that of x. All but `eq` are at least zero.
    """

    ineq: Any
    eq: Any
    lower: Any
    upper: Any


class Residuals(NamedTuple):
    """The largest entry of each KKT residual at the returned point, in the user's units."""

    stationarity: Array
    feasibility: Array
    complementarity: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The answer of a solve: an immutable PyTree of arrays.

    Attributes:
        x: The solution, with the structure of x0. After a failure, the best point seen.
        fun: f at x.
        success: Whether the KKT conditions were checked at x, and hold.
        status: An integer that compares with the members of `Status`.
        multipliers: `.ineq`, `.eq`, `.lower` and `.upper`.
        residuals: `.stationarity`, `.feasibility` and `.complementarity`.
        bracket: The last bracket (a, b) on the optimal value; an unknown end is infinite.
        levels: The number of outer iterations.
        steps: The number of inner iterations in this call.
        history: One record per level if `history=True` was passed, and otherwise None.
        aux: With `has_aux=True`, what f returns besides its value, at x. Otherwise None.
    """

    x: Any
    fun: Array
    success: Array
    status: Array
    multipliers: Multipliers
    residuals: Residuals
    bracket: tuple[Array, Array]
    levels: Array
    steps: Array
    history: History | None
    _culprits: Array
    aux: Any = dataclasses.field(default=None, kw_only=True)
    _method: Array | None = dataclasses.field(default=None, kw_only=True)
    """The `Method.code` of what made it. It is data, so that all results share one structure."""
    _checkpoint: tuple[Array, Array] | None = dataclasses.field(default=None, kw_only=True)

    def __getstate__(self) -> dict[str, Any]:
        """With the places that its message names, which another process would not know."""
        known = isinstance(self._culprits, Array | np.ndarray) and not is_traced(self._culprits)
        places = set(filter(None, map(roughness_of, np.unique(self._culprits) if known else ())))
        return vars(self) | ({"_places": sorted(places)} if places else {})

    def __setstate__(self, stored: dict[str, Any]) -> None:
        """Fill in what earlier releases did not store, so that the structure is today's."""
        stored = dict(stored)
        for places in stored.pop("_places", ()):
            register_roughness(places)
        if "_checkpoint" not in stored:
            leading, (ineq, eq, lower, _) = np.shape(stored["status"]), stored["multipliers"]
            # `minimax` solves for one more variable, with a row for each piece.
            pieces = stored.get("weights")
            variables, rows = (
                sum(math.prod(np.shape(leaf)[len(leading) :]) for leaf in jax.tree.leaves(part))
                for part in (lower, (ineq, eq, pieces))
            )
            dtype = np.asarray(stored["fun"]).dtype
            stored = stored | {
                "aux": None,
                "_method": np.full(leading, UNKNOWN_METHOD, np.int32),
                "_checkpoint": checkpoint.blank(
                    variables + (pieces is not None), rows, dtype, leading=leading
                ),
            }
        vars(self).update(stored)

    @property
    def message(self) -> str:
        """What happened and what to try next. For a batch, a line for each status in it."""
        if is_traced(self.status):
            return "The status is traced. Read the message outside jit, vmap and grad."
        statuses, culprits = np.asarray(self.status), np.asarray(self._culprits)
        if statuses.ndim == 0:
            return describe(int(statuses), int(culprits))
        lines = []
        for status, count in zip(*np.unique(statuses, return_counts=True), strict=True):
            advice = describe(status, np.bitwise_or.reduce(culprits[statuses == status]))
            lines.append(f"{count} of {statuses.size} {Status(status).name}: {advice}")
        return "\n".join(lines)

    def __repr__(self) -> str:
        names = [field.name for field in dataclasses.fields(self) if field.name[0] != "_"]
        hidden = ("candidates", *(["aux"] if self.aux is None else []))
        names = [name for name in names if name not in hidden]
        shown = {name: jax.tree.map(_Plain, getattr(self, name)) for name in names}
        if self.history is not None:
            shown["history"] = _Plain("<one record per level>")
        # `jax.tree.map` can put anything in the leaves, such as shapes.
        concrete = isinstance(self.status, Array | np.ndarray | np.generic) and not is_traced(self)
        if concrete and self.status.dtype == np.int32 and np.isin(self.status, list(Status)).all():
            shown["message"] = self.message
            if self.status.ndim == 0:
                shown["status"] = _Plain(Status(int(self.status)).name)
        lines = (f"{name}={value!r},".replace("\n", "\n        ") for name, value in shown.items())
        return f"{type(self).__name__}(\n    " + "\n    ".join(lines) + "\n)"


def fields_of(result: Result) -> dict[str, Any]:
    """As keywords, to build a subclass from."""
    return {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}


def method_code(result: Result) -> Any:
    return vars(result)["_method"]


def checkpoint_of(result: Result) -> Any:
    return vars(result)["_checkpoint"]


def serialisable(kind: Any) -> Any:
    """Let `jax.export` serialise a class of results. The name is stored, so it cannot change."""
    name = f"objpen_jax.{kind.__name__}"
    if issubclass(kind, tuple):
        return jax.export.register_namedtuple_serialization(kind, serialized_name=name)
    return jax.export.register_pytree_node_serialization(
        kind,
        serialized_name=name,
        serialize_auxdata=lambda _: b"",
        deserialize_auxdata=lambda _: (),
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class MinimaxResult(Result):
    """A `Result` whose `fun` is the worst value.

    Attributes:
        weights: The multiplier of each piece, in the structure of the pieces. They are at
            least zero, sum to one, and are zero for a piece below the worst.
    """

    weights: Any


for _kind in (Multipliers, Residuals, History, Result, MinimaxResult):
    serialisable(_kind)


@dataclass(repr=False)
class _Plain:
    """Shows an array as its numbers alone."""

    value: Any

    def __repr__(self) -> str:
        if isinstance(self.value, Array | np.ndarray) and not is_traced(self.value):
            return np.array2string(
                np.asarray(self.value), threshold=12, separator=", ", max_line_width=999
            )
        return str(self.value)

"""What a solve returns."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from objpen_jax._src.base.arrays import is_array, is_traced
from objpen_jax._src.capture.names import Names
from objpen_jax._src.report import notes, table
from objpen_jax._src.report.diagnosis import Diagnosis
from objpen_jax._src.report.findings import Findings
from objpen_jax._src.report.message import describe
from objpen_jax._src.solve import checkpoint
from objpen_jax._src.solve.history import History
from objpen_jax._src.solve.status import Status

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


class Constraints(NamedTuple):
    """The values of `ineq` and `eq` at x. For an `op.between`, that of the function inside."""

    ineq: Any
    eq: Any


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
        constraints: `.ineq` and `.eq`, the values at x in the structure of the multipliers.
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
    constraints: Constraints | None = dataclasses.field(default=None, kw_only=True)
    _diagnosis: Diagnosis | None = dataclasses.field(default=None, kw_only=True)
    _method: Array | None = dataclasses.field(default=None, kw_only=True)
    """The `Method.code` of what made it. It is data, so that all results share one structure."""
    _checkpoint: tuple[Array, Array] | None = dataclasses.field(default=None, kw_only=True)

    def __getstate__(self) -> dict[str, Any]:
        """With the text that its message needs, which another process would not know."""
        known = isinstance(self._culprits, Array | np.ndarray) and not is_traced(self._culprits)
        places = set(filter(None, map(notes.text_of, np.unique(self._culprits) if known else ())))
        return vars(self) | ({"_places": sorted(places)} if places else {})

    def __setstate__(self, stored: dict[str, Any]) -> None:
        """Fill in what earlier releases did not store, so that the structure is today's."""
        stored = dict(stored)
        for places in stored.pop("_places", ()):
            notes.register(places)
        vars(self).update(stored if "constraints" in stored else _migrated(stored))

    @property
    def message(self) -> str:
        """What happened and what to try next. For a batch, a line for each status in it."""
        if is_traced(self.status):
            return "The status is traced. Read the message outside jit, vmap and grad."
        if np.ndim(self.status) == 0:
            return self._described()
        return "\n".join(
            f"{members.size} of {np.size(self.status)} {name}{self._example(members[0])}"
            for name, members in self._groups().items()
        )

    @property
    def conflict(self) -> tuple[str, ...]:
        """After `INFEASIBLE`, the names of constraints and bounds that cannot hold together near x.

        Otherwise it is empty. Read it outside `jit`, and for one member of a batch.
        """
        if is_traced(self.status) or np.ndim(self.status):
            raise TypeError(
                "conflict is known only for one finished solve. Read it outside jit, and take a "
                "member of a batch with jax.tree.map(lambda leaf: leaf[index], result)."
            )
        return self._findings().conflict

    def __str__(self) -> str:
        return self._table().text() if _is_finished(self) else repr(self)

    def _repr_html_(self) -> str | None:
        return self._table().html() if _is_finished(self) else None

    def _table(self) -> table.Table:
        if np.ndim(self.status) == 0:
            return table.of_one(self._findings(), float(self.fun), int(self.steps), self.message)
        groups = self._groups()
        failed = [(name, members[0]) for name, members in groups.items() if name != "SUCCESS"]
        note = "".join(name + self._example(first) for name, first in failed[:1])
        return table.of_batch(groups, np.ravel(self.fun), np.ravel(self.steps), note)

    def _groups(self) -> dict[str, np.ndarray]:
        """The members of a batch, by their status."""
        statuses = np.ravel(self.status)
        return {Status(each).name: np.flatnonzero(statuses == each) for each in np.unique(statuses)}

    def _example(self, member: int) -> str:
        index = tuple(map(int, np.unravel_index(member, np.shape(self.status))))
        one = jax.tree.map(lambda leaf: np.asarray(leaf)[index], self)
        return f", such as member {list(index)}: {one.message}"

    def _described(self) -> str:
        return describe(self._findings())

    def _findings(self) -> Findings:
        assert self.constraints is not None and self._diagnosis is not None
        renamed = notes.Notes.of(int(self._culprits)).renamed
        x, values, multipliers = (
            np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(part)] or [np.zeros(0)])
            for part in (self.x, self.constraints, self.multipliers)
        )
        return Findings(
            Status(int(self.status)),
            int(self._culprits),
            x,
            Names({"x": self.x}, {}),
            Names(self.constraints._asdict(), renamed),
            values,
            multipliers,
            *map(np.asarray, self._diagnosis),
        )

    def __repr__(self) -> str:
        names = [field.name for field in dataclasses.fields(self) if field.name[0] != "_"]
        hidden = ("candidates", *(["aux"] if self.aux is None else []))
        names = [name for name in names if name not in hidden]
        shown = {name: jax.tree.map(_Plain, getattr(self, name)) for name in names}
        if self.history is not None:
            shown["history"] = _Plain("<one record per level>")
        if _is_finished(self):
            shown["message"] = self.message
            if self.status.ndim == 0:
                shown["status"] = _Plain(Status(int(self.status)).name)
        lines = (f"{name}={value!r},".replace("\n", "\n        ") for name, value in shown.items())
        return f"{type(self).__name__}(\n    " + "\n    ".join(lines) + "\n)"


def _is_finished(result: Result) -> bool:
    """`jax.tree.map` can put anything in the leaves, such as shapes or flags."""
    status = result.status
    if not is_array(status) or is_traced(result):
        return False
    return status.dtype == np.int32 and bool(np.isin(status, list(Status)).all())


def _migrated(stored: dict[str, Any]) -> dict[str, Any]:
    """The constraints' values were not stored, and come back as NaN."""
    leading, (ineq, eq, lower, _) = np.shape(stored["status"]), stored["multipliers"]
    # `minimax` solves for one more variable, with a row for each piece.
    variables, rows, pieces = (
        sum(math.prod(np.shape(leaf)[len(leading) :]) for leaf in jax.tree.leaves(part))
        for part in (lower, (ineq, eq), stored.get("weights"))
    )
    dtype = np.asarray(stored["fun"]).dtype
    sizes = variables + (pieces > 0), rows + pieces
    unknown = jax.tree.map(lambda leaf: np.full(np.shape(leaf), np.nan, dtype), (ineq, eq))
    flags = np.zeros((*leading, rows + variables), np.int32)
    return {
        "aux": None,
        "constraints": Constraints(*unknown),
        "_diagnosis": Diagnosis(np.zeros((*leading, rows), dtype), flags),
        "_method": np.full(leading, UNKNOWN_METHOD, np.int32),
        "_checkpoint": checkpoint.blank(*sizes, dtype, leading=leading),
    } | stored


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


for _kind in (Multipliers, Constraints, Diagnosis, Residuals, History, Result, MinimaxResult):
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

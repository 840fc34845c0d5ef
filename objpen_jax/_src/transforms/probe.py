"""The kinks of the user's own functions at a point: their values, and the pushes on them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from objpen_jax._src.base.arrays import finite_or, gather, probes
from objpen_jax._src.capture.functions import Functions
from objpen_jax._src.kinks.sites import Site
from objpen_jax._src.problem.box import Box
from objpen_jax._src.problem.problem import Problem
from objpen_jax._src.transforms import pieces
from objpen_jax._src.transforms.pieces import Sight
from objpen_jax._src.transforms.protocol import Data
from objpen_jax._src.transforms.substitution import with_sites

# Sizes come from this many moves of x, each of this share of its scale.
_MOVES, _MOVE_LENGTH = 3, 1e-2
# And from as many more, of this many roundings. No move is shorter, or it would measure only noise.
_ROUNDINGS = 30


class View(NamedTuple):
    """Of `pieces.observed`, for all entries."""

    value: Array
    lead: Array
    height: Array
    switch: Array


class Sizes(NamedTuple):
    here: View
    local: View
    """How much each field changes when x moves by a scale."""
    rounding: View
    """And when x is rounded."""
    sign: Array
    """Of each entry, near x."""


class Places(NamedTuple):
    """Arrays with a number for each entry."""

    sign: np.ndarray
    pieces: np.ndarray
    is_steady: np.ndarray

    @property
    def is_norm(self) -> np.ndarray:
        return self.pieces == 1

    @property
    def firsts(self) -> np.ndarray:
        """Where each entry's fields begin, among the rows that the probe adds."""
        widths = pieces.OBSERVED + self.pieces
        return np.cumsum(widths) - widths

    @property
    def owners(self) -> np.ndarray:
        """For each lifted row, its entry."""
        return np.repeat(np.arange(self.pieces.size), self.pieces)


class Look(NamedTuple):
    view: View
    shares: Array
    """For each lifted row, its piece's share in the slope."""
    slopes: Callable[[int, Array, Array], tuple[Array, Array]]
    """The gradient of a weighted sum of f, the rows and the leads: in x, and in each kink."""


class _Tuning(NamedTuple):
    entries: Sight


class Probe(NamedTuple):
    functions: Functions
    """The wrapped ones with `pieces.observed` at each kink."""
    places: Places
    rows: int
    """Of the wrapped functions."""

    @classmethod
    def of(cls, wrapped: Functions, sites: Mapping[int, Sequence[Site]]) -> "Probe":
        every = [site for own in sites.values() for site in own]
        sizes = [site.size for site in every]
        vector: Any = jax.ShapeDtypeStruct((sum(sizes),), wrapped.layout.dtype)
        columns = ([getattr(site, name) for site in every] for name in Places._fields)
        return cls(
            with_sites(wrapped, sites, _Tuning(Sight(vector, vector, vector)), pieces.observed),
            Places(*(np.repeat(column, sizes) for column in columns)),
            wrapped.equalities.size,
        )

    def view(self, data: Data, sight: Sight, x: Array, offset: Array) -> View:
        """With each kink moved by its `offset`, which those that read it see."""
        problem, point = self._bound(data, sight, x, offset)
        return self._read(problem.rows(point))[0]

    def look(self, data: Data, sight: Sight, x: Array, offset: Array) -> Look:
        problem, point = self._bound(data, sight, x, offset)
        rows, _, backward = problem.rows.linearise(point)
        gradient = problem.objective.linearise(point).backward(jnp.ones((), x.dtype))
        sources = np.full(rows.size - self.rows, offset.size)
        sources[self.places.firsts + 1] = np.arange(offset.size)

        def slopes(weight: int, multipliers: Array, of_leads: Array) -> tuple[Array, Array]:
            weights = jnp.concatenate([multipliers, gather(jnp.pad(of_leads, (0, 1)), sources)])
            both = backward(weights) + (gradient if weight else 0)
            return both[: x.size], both[x.size :]

        return Look(*self._read(rows), slopes)

    def sizes(self, data: Data, sight: Sight, x: Array, scale: Array) -> Sizes:
        box, none, machine_eps = Box(data.limits), 0 * sight.sign, self.functions.machine_eps
        rounded = _ROUNDINGS * machine_eps * jnp.abs(x)
        lengths = jnp.stack([jnp.maximum(_MOVE_LENGTH * scale, rounded), rounded])
        moves = (lengths[:, None] * probes(_MOVES, x)[None]).reshape(-1, x.size)
        moves = jnp.pad(moves, ((1, 0), (0, 0)))
        views = lax.map(lambda move: self.view(data, sight, box.beside(x, move), none), moves)

        def change(first: int, length: float) -> View:
            apart = (jnp.abs(field[first : first + _MOVES] - field[:1]) for field in views)
            return View(*(jnp.sum(finite_or(each, 0), 0) / (_MOVES * length) for each in apart))

        # A `where` is a maximum if it takes the larger piece.
        takes_less = jnp.sum(finite_or(views.height, 0), axis=0) < 0
        is_least = jnp.where(self.places.sign == 0, takes_less, self.places.sign < 0)
        return Sizes(
            here=View(*(field[0] for field in views)),
            local=change(1, _MOVE_LENGTH),
            rounding=change(1 + _MOVES, _ROUNDINGS),
            sign=jnp.where(is_least, -1, none + 1),
        )

    def _bound(self, data: Data, sight: Sight, x: Array, offset: Array) -> tuple[Problem, Array]:
        point = jnp.concatenate([x, offset])
        return self.functions.bind(data.tuned(_Tuning(sight)), point[None][:0]), point

    def _read(self, rows: Array) -> tuple[View, Array]:
        found = rows[self.rows :]
        fields = self.places.firsts[None] + np.arange(pieces.OBSERVED)[:, None]
        value, lead, height, switch = gather(found, fields)
        shares = gather(found, np.delete(np.arange(found.size), fields.ravel()))
        return View(value, jnp.abs(lead), height, jnp.abs(switch)), shares

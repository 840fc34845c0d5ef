"""Kinks lifted to variables and rows, as CVXPY does for its own expressions.

An epigraph is exact only where the solve pushes its variable down on to the pieces. Where a kink is
pushed up, no solution lies on it, and it can stand as it was written. Which entry is which may
depend on the data, and even on x, so it is chosen when the solve runs, and revised between rounds.
The KKT test checks the functions as they were written too, so a wrong choice costs only steps.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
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
from objpen_jax._src.problem.scaling import relative_size
from objpen_jax._src.solve.certificate import Candidate, objective_unit
from objpen_jax._src.solve.settings import SHARED
from objpen_jax._src.solve.state import State
from objpen_jax._src.solve.status import Status
from objpen_jax._src.transforms import pieces
from objpen_jax._src.transforms.pieces import Entries
from objpen_jax._src.transforms.protocol import Data, Start, Transform
from objpen_jax._src.transforms.substitution import with_sites
from objpen_jax._src.xla.kernels import any_of, inf_norm

# Shares are of an entry's size.
# A cold start puts each variable this far above its pieces, well inside its rows.
_MARGIN = 0.1
# A solve that has stuck this near a tie has stuck on it.
_JAMMED = 0.03
# A norm's tip is rounded off over this share of `tol`, or this many roundings if that is more.
_TIP, _TIP_ROUNDINGS = 0.1, 30
# Sizes come from this many moves of x, each of this share of its scale.
_PROBES, _PROBE_LENGTH = 3, 1e-2
# More would mean that the choices go round in circles.
_MOST_ROUNDS = 8


class Tuning(NamedTuple):
    entries: Entries
    rounds: Array
    """That have changed what is lifted. At `_MOST_ROUNDS` nothing is, as a last resort."""
    doubted_at: Array
    """f at the last solution that was left because it lay on a kink that is pushed up."""


class _View(NamedTuple):
    """Of `pieces.observed`, for all entries."""

    value: Array
    lead: Array
    height: Array
    shares: Array
    """For each row."""


class _Places(NamedTuple):
    """Arrays with a number for each entry."""

    sign: np.ndarray
    pieces: np.ndarray
    is_steady: np.ndarray

    @property
    def firsts(self) -> np.ndarray:
        """Where each entry's fields begin, among the rows that the probe adds."""
        widths = pieces.OBSERVED + self.pieces
        return np.cumsum(widths) - widths

    @property
    def owners(self) -> np.ndarray:
        """For each lifted row, its entry."""
        return np.repeat(np.arange(self.pieces.size), self.pieces)


@dataclass(frozen=True)
class Kinks(Transform):
    probe: Functions = field(compare=False)
    """The wrapped functions with `pieces.observed` at each kink."""
    places: _Places = field(compare=False)
    has_rounds = True

    @classmethod
    def of(cls, wrapped: Functions, sites: Mapping[int, Sequence[Site]]) -> "Kinks | None":
        every = [site for own in sites.values() for site in own]
        sizes, dtype = [site.size for site in every], wrapped.layout.dtype
        if not sum(sizes):
            return None
        vector, flags = (jax.ShapeDtypeStruct((sum(sizes),), kind) for kind in (dtype, bool))
        types: Any = (
            flags,
            *[vector] * 3,
            *(jax.ShapeDtypeStruct((), each) for each in (np.int32, dtype)),
        )
        tuning = Tuning(Entries(*types[:4]), *types[4:])
        columns = ([getattr(site, name) for site in every] for name in _Places._fields)
        return cls(
            wrapped,
            with_sites(wrapped, sites, tuning, pieces.lifted),
            with_sites(wrapped, sites, tuning, pieces.observed),
            _Places(*(np.repeat(column, sizes) for column in columns)),
            operations=tuple((site.operation, site.size) for site in every),
        )

    def limits(self, wrapped: Array, tuning: Tuning) -> Array:
        own, box = tuning.entries, Box(wrapped)
        lower = jnp.where(self.places.pieces == 1, own.width / 2, -jnp.inf)
        added = jnp.where(own.lifted[None], jnp.stack([lower, 0 * own.size + jnp.inf]), 0)
        return jnp.concatenate([jnp.stack([box.lower, box.upper]), added], axis=1)

    def resolution(self, tuning: Tuning) -> Array | None:
        places = self.places
        if np.all(places.pieces > 1):
            return None
        # A cone's multiplier is about half of what its norm weighs.
        widths = gather(jnp.where(places.pieces == 1, 2 * tuning.entries.width, 0), places.owners)
        return jnp.pad(widths, (self.wrapped.equalities.size, 0))

    def lift(self, data: Data, start: Start) -> tuple[Start, Tuning]:
        """A kink is lifted if it is pushed down here, and so everywhere; or a warm x is on it."""
        x, earlier, places = data.usable(start.x), start.warm, self.places
        warm = jnp.asarray(False) if earlier is None else earlier.is_usable()
        tuning = self._measured(data, x)
        own, weights = tuning.entries, jnp.asarray(~self.wrapped.equalities, x.dtype)
        if earlier is not None:
            weights = jnp.where(warm, earlier.multipliers + data.tolerance**2 * weights, weights)
        margin = jnp.where(warm, own.width, _MARGIN * own.size)
        view, slopes = self._linearised(data, tuning, x, margin)
        push = slopes(1, weights, 0 * margin)[x.size :]
        tied = warm & (view.lead <= jnp.sqrt(data.tolerance) * own.size)
        lifted = (push > 0) & (places.is_steady | tied) & jnp.isfinite(view.value)
        tuning = tuning._replace(entries=own._replace(lifted=lifted))
        if earlier is not None:
            rows = finite_or(view.shares * gather(jnp.where(lifted, push, 0), places.owners), 0)
            earlier = earlier._replace(multipliers=jnp.concatenate([earlier.multipliers, rows]))
        return Start(_joined(start.x, view, tuning.entries, margin), earlier), tuning

    def revise(self, data: Data, state: State, point: Candidate) -> tuple[Array, Array, Tuning]:
        tuning, record, count = state.tuning[-1], state.record, self.wrapped.equalities.size
        own, size, status = tuning.entries, self.wrapped.layout.size, record.status
        x, z, none = point.x[:size], point.x[size:], 0 * own.size
        view, slopes = self._linearised(data, tuning, x, none)
        push = slopes(1, point.multipliers[:count], none)[size:]
        success, tie = status == Status.SUCCESS, jnp.sqrt(data.tolerance) * own.size

        # A variable that has left its pieces may hide a violation, and then has no multiplier.
        rows = self.wrapped.values(data.parameters, x)[1]
        violations = jnp.where(self.wrapped.equalities, jnp.abs(rows), rows)
        hidden = violations > 2 * point.feasibility + data.tolerance * record.scales.rows[:count]
        harm = slopes(0, jnp.where(hidden, jnp.sign(rows) / record.scales.rows[:count], 0), none)
        loose = own.lifted & (own.sign * (z - view.value) > tie) & ~success
        raised = loose & ((push < 0) | (harm[size:] < 0))
        # Others that are off their pieces may follow, and would each need a round of their own.
        loose &= raised | (any_of(raised) & ~self.places.is_steady)

        pressed = ~own.lifted & (push > 0) & (tuning.rounds < _MOST_ROUNDS)
        # A solve may also swing from side to side of a tie, and never come near it.
        swing = relative_size(state.iterate.x - state.last_finite, record.scales)
        near = jnp.where(success, tie, jnp.fmax(_JAMMED, swing) * own.size)
        lifted = (own.lifted & ~loose) | (pressed & any_of(pressed & (view.lead <= near)))
        changed = any_of(lifted != own.lifted)
        failed = (status == Status.STALLED) | (status == Status.NONFINITE)
        lost = (failed | (status == Status.UNBOUNDED)) & ~changed & any_of(own.lifted)
        rounds = jnp.where(lost, _MOST_ROUNDS, tuning.rounds + changed)

        # On a kink that is pushed up, only one side has been shown to be no way down.
        unit = objective_unit(record.scales)
        ridge = ~own.lifted & (view.lead <= tie) & (-push * tie > data.tolerance * unit)
        blur = SHARED.decisive * data.tolerance * (unit + jnp.abs(point.value))
        doubted = success & any_of(ridge) & (point.value < tuning.doubted_at - blur)
        across = slopes(0, 0 * rows, jnp.where(ridge, push, 0))[:size] * data.scale(x)
        across = finite_or(across / inf_norm(across), probes(1, x)[0]) * data.scale(x)
        x = jnp.where(doubted, x + SHARED.noticeable * across, x)
        x = data.usable(jnp.where(status == Status.UNBOUNDED, record.start[:size], x))

        own = own._replace(lifted=lifted & (rounds < _MOST_ROUNDS))
        tuning = Tuning(own, rounds, jnp.where(doubted, point.value, tuning.doubted_at))
        margin = _MARGIN * own.size
        start = _joined(x, self._observed(data, tuning, x, margin), own, margin)
        return changed | lost | doubted, start, tuning

    def _measured(self, data: Data, x: Array) -> Tuning:
        """With nothing lifted yet."""
        places, one, box = self.places, jnp.ones(self.added, x.dtype), Box(data.limits)
        blank = Entries(one < 0, jnp.where(places.sign < 0, -one, one), one, 0 * one)
        tuning = Tuning(blank, jnp.int32(0), jnp.full((), jnp.inf, x.dtype))
        moves = _PROBE_LENGTH * data.scale(x)[None] * jnp.pad(probes(_PROBES, x), ((1, 0), (0, 0)))
        views = lax.map(
            lambda move: self._observed(data, tuning, box.beside(x, move), 0 * one)[:3], moves
        )
        value, lead, height = (finite_or(each, jnp.nan) for each in views)
        size = finite_or(jnp.abs(value - value[:1]), 0) + finite_or(jnp.abs(lead - lead[:1]), 0)
        size = jnp.sum(size, axis=0) / (_PROBES * _PROBE_LENGTH)
        size = jnp.where(size > 0, size, 1)
        # A `where` is a maximum if it takes the larger piece.
        takes = jnp.where(jnp.sum(finite_or(height, 0), axis=0) < 0, -one, one)
        rounding = _TIP_ROUNDINGS * self.wrapped.machine_eps * size
        width = jnp.maximum(_TIP * data.tolerance * jnp.minimum(size, 1), rounding)
        width = jnp.where(places.pieces == 1, width, SHARED.decisive * width)
        sign = jnp.where(places.sign == 0, takes, blank.sign)
        return tuning._replace(entries=Entries(blank.lifted, sign, size, width))

    def _probed(self, data: Data, tuning: Tuning, x: Array, offset: Array) -> tuple[Problem, Array]:
        point = jnp.concatenate([x, offset])
        return self.probe.bind(data.tuned(tuning), point[None][:0]), point

    def _observed(self, data: Data, tuning: Tuning, x: Array, offset: Array) -> _View:
        problem, point = self._probed(data, tuning, x, offset)
        return self._view(problem.rows(point))

    def _linearised(self, data: Data, tuning: Tuning, x: Array, offset: Array) -> tuple[_View, Any]:
        """Also the gradient, in x and the offsets, of a weighted sum of f, rows and leads."""
        problem, point = self._probed(data, tuning, x, offset)
        rows, _, backward = problem.rows.linearise(point)
        gradient = problem.objective.linearise(point).backward(jnp.ones((), x.dtype))
        sources = np.full(rows.size - self.wrapped.equalities.size, self.added)
        sources[self.places.firsts + 1] = np.arange(self.added)

        def slopes(weight: int, multipliers: Array, of_leads: Array) -> Array:
            weights = jnp.concatenate([multipliers, gather(jnp.pad(of_leads, (0, 1)), sources)])
            return backward(weights) + (gradient if weight else 0)

        return self._view(rows), slopes

    def _view(self, rows: Array) -> _View:
        found, firsts = rows[self.wrapped.equalities.size :], self.places.firsts
        fields = firsts[None] + np.arange(pieces.OBSERVED)[:, None]
        value, lead, height = gather(found, fields)
        shares = gather(found, np.delete(np.arange(found.size), fields.ravel()))
        return _View(value, jnp.abs(lead), height, shares)


def _joined(x: Array, view: _View, own: Entries, margin: Array) -> Array:
    return jnp.concatenate(
        [x, jnp.where(own.lifted, finite_or(view.value, 0) + own.sign * margin, 0)]
    )

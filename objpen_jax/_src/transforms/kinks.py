"""Kinks lifted to variables and rows, as CVXPY does for its own expressions.

An epigraph is exact only where the solve pushes its variable down on to the pieces. Where a kink is
pushed up, no solution lies on it, and it can stand as it was written. Which entry is which may
depend on the data, and even on x, so it is chosen when the solve runs, and revised between rounds.
No success stands until each entry has been compared with the user's own operation, so a wrong
choice costs only steps. A linear or quadratic programme whose jaxpr proves the choice has no rounds
and no such comparison. The KKT test still checks the user's own f and rows.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from objpen_jax._src.base.arrays import finite_or, gather, probes
from objpen_jax._src.base.jaxprs import equations
from objpen_jax._src.capture.functions import Functions
from objpen_jax._src.kinks.sites import Site
from objpen_jax._src.problem.box import Box
from objpen_jax._src.problem.scaling import relative_size
from objpen_jax._src.solve.candidate import Candidate
from objpen_jax._src.solve.settings import SHARED
from objpen_jax._src.solve.state import State
from objpen_jax._src.solve.status import RUNNING, Status
from objpen_jax._src.solve.tolerances import objective_unit
from objpen_jax._src.transforms import pieces
from objpen_jax._src.transforms.pieces import Entries, Sight
from objpen_jax._src.transforms.probe import Probe, Sizes, View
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
# Where that is too much for the solution, the share may fall to this.
_FINEST_TIP = 1e-4
# A losing piece gets this share of the slope, when it is asked which way a kink is pushed.
_FAINT = 1e-3
# At a true tie of a `where`, its switch is as near zero as its lead, to within this factor.
_SAME_TIE = 10
# More would mean that the choices go round in circles.
_MOST_ROUNDS = 8


class Tuning(NamedTuple):
    entries: Entries
    rounds: Array
    """That have changed what is lifted. At `_MOST_ROUNDS` nothing is, as a last resort."""
    doubted_at: Array
    """f at the last solution that was left because it lay on a kink that is pushed up."""


@dataclass(frozen=True)
class Kinks(Transform):
    probe: Probe = field(compare=False)

    @property
    def has_rounds(self) -> bool:
        return not self.functions.is_settled

    @classmethod
    def of(cls, wrapped: Functions, sites: Mapping[int, Sequence[Site]]) -> "Kinks | None":
        every = [site for own in sites.values() for site in own]
        count, dtype = sum(site.size for site in every), wrapped.layout.dtype
        if not count:
            return None
        kind: Any = jax.ShapeDtypeStruct
        entries = Entries(kind((count,), bool), *[kind((count,), dtype)] * 3)
        tuning = Tuning(entries, kind((), np.int32), kind((), dtype))
        functions = with_sites(wrapped, sites, tuning, pieces.lifted)
        is_settled = functions.form.is_quadratic and _are_all_convex(wrapped, sites)
        return cls(
            wrapped,
            replace(functions, is_settled=is_settled),
            Probe.of(wrapped, sites),
            operations=tuple((site.operation, site.size) for site in every),
        )

    def limits(self, wrapped: Array, tuning: Tuning) -> Array:
        own, box = tuning.entries, Box(wrapped)
        lower = jnp.where(self.probe.places.is_norm, own.width / 2, -jnp.inf)
        added = jnp.where(own.lifted[None], jnp.stack([lower, 0 * own.size + jnp.inf]), 0)
        return jnp.concatenate([jnp.stack([box.lower, box.upper]), added], axis=1)

    def resolution(self, tuning: Tuning) -> Array | None:
        places = self.probe.places
        if not places.is_norm.any():
            return None
        # A cone's multiplier is about half of what its norm weighs.
        widths = gather(jnp.where(places.is_norm, 2 * tuning.entries.width, 0), places.owners)
        return jnp.pad(widths, (self.wrapped.equalities.size, 0))

    def lift(self, data: Data, start: Start) -> tuple[Start, Tuning]:
        """A kink is lifted if it is pushed down here, and so everywhere; or a warm x is on it."""
        x, earlier, places = data.usable(start.x), start.warm, self.probe.places
        warm = jnp.asarray(False) if earlier is None else earlier.is_usable()
        own, weights = self._measured(data, x), jnp.asarray(~self.wrapped.equalities, x.dtype)
        if earlier is not None:
            weights = jnp.where(warm, earlier.multipliers + data.tolerance**2 * weights, weights)
        margin = jnp.where(warm, own.width, _MARGIN * own.size)
        view, shares, slopes = self.probe.look(data, _sight(own, _FAINT), x, margin)
        _, push = slopes(1, weights, 0 * margin)
        tied = warm & (view.lead <= jnp.sqrt(data.tolerance) * own.size)
        own = own._replace(lifted=(push > 0) & (places.is_steady | tied) & jnp.isfinite(view.value))
        if earlier is not None:
            rows = finite_or(shares * gather(jnp.where(own.lifted, push, 0), places.owners), 0)
            earlier = earlier._replace(multipliers=jnp.concatenate([earlier.multipliers, rows]))
        tuning = Tuning(own, jnp.int32(0), jnp.full((), jnp.inf, x.dtype))
        return Start(_joined(start.x, view, own, margin), earlier), tuning

    def revise(self, data: Data, state: State, point: Candidate) -> tuple[Array, Array, Tuning]:
        tuning, record, count = state.tuning[-1], state.record, self.wrapped.equalities.size
        own, size, status = tuning.entries, self.wrapped.layout.size, record.status
        x, z, none, places = point.x[:size], point.x[size:], 0 * own.size, self.probe.places
        sizes = self.probe.sizes(data, _sight(own, 0), x, record.scales.variables[:size])
        own = own._replace(sign=jnp.where(own.lifted, own.sign, sizes.sign))
        view, _, slopes = self.probe.look(data, _sight(own, _FAINT), x, none)
        _, push = slopes(1, point.multipliers[:count], none)
        success, tie = status == Status.SUCCESS, jnp.sqrt(data.tolerance) * own.size
        rows = self.wrapped.values(data.parameters, x)[1]
        violations = jnp.where(self.wrapped.equalities, jnp.abs(rows), jnp.maximum(rows, 0))
        # Then it is the lifting that cannot be met, and not the user's rows.
        mistaken = (status != RUNNING) & ~success & (inf_norm(violations) < point.feasibility / 2)
        audit = self._audit(data, state, point, view, sizes, mistaken)

        # A variable that has left its pieces may hide a violation, and then has no multiplier.
        hidden = violations > 2 * point.feasibility + data.tolerance * record.scales.rows[:count]
        _, harm = slopes(0, jnp.where(hidden, jnp.sign(rows) / record.scales.rows[:count], 0), none)
        loose = own.lifted & (own.sign * (z - view.value) > tie) & ~success
        raised = loose & ((push < 0) | (harm < 0))
        # Others that are off their pieces may follow, and would each need a round of their own.
        loose &= raised | (any_of(raised) & ~places.is_steady)

        # A solve may also swing from side to side of a tie, and never come near it.
        swing = relative_size(state.iterate.x - state.last_finite, record.scales)
        near = view.lead <= jnp.where(success, tie, jnp.fmax(_JAMMED, swing) * own.size)
        pressed = ~own.lifted & (push > 0) & (tuning.rounds < _MOST_ROUNDS) & ~audit.off_switch
        dropped = loose | audit.differs | (near & audit.off_switch)
        lifted = (own.lifted & ~dropped) | (pressed & any_of(pressed & near))
        changed = any_of((lifted != own.lifted) | (audit.width < own.width))
        failed = (status == Status.STALLED) | (status == Status.NONFINITE) | mistaken
        lost = (failed | (status == Status.UNBOUNDED)) & ~changed & any_of(own.lifted)
        rounds = jnp.where(lost, _MOST_ROUNDS, tuning.rounds + changed)

        # On a kink that is pushed up, only one side has been shown to be no way down.
        unit = objective_unit(record.scales)
        ridge = ~own.lifted & (view.lead <= tie) & (-push * tie > data.tolerance * unit)
        rounding = SHARED.noise * self.wrapped.machine_eps * jnp.abs(point.value)
        blur = SHARED.decisive * data.tolerance * unit + rounding
        doubted = success & any_of(ridge) & (point.value < tuning.doubted_at - blur)
        across = slopes(0, 0 * rows, jnp.where(ridge, push, 0))[0] * data.scale(x)
        across = finite_or(across / inf_norm(across), probes(1, x)[0]) * data.scale(x)
        x = jnp.where(doubted, x + SHARED.significant * across, x)
        x = data.usable(jnp.where(status == Status.UNBOUNDED, record.start[:size], x))

        own = own._replace(lifted=lifted & (rounds < _MOST_ROUNDS), width=audit.width)
        # A poor start inflates the sizes. At a norm's tip the scales shrink, and tell nothing.
        local = sizes.local.value + sizes.local.lead
        own = own._replace(
            size=jnp.where(~places.is_norm & (local > 0), jnp.minimum(own.size, local), own.size)
        )
        tuning = Tuning(own, rounds, jnp.where(doubted, point.value, tuning.doubted_at))
        margin = _MARGIN * own.size
        start = _joined(x, self.probe.view(data, _sight(own, 0), x, margin), own, margin)
        return changed | lost | doubted, start, tuning

    def _audit(
        self, data: Data, state: State, point: Candidate, view: View, sizes: Sizes, mistaken: Array
    ) -> "_Audit":
        """It compares entries and slopes, so a constant in f hides nothing."""
        own, scales, size = state.tuning[-1].entries, state.record.scales, self.wrapped.layout.size
        x, z, sight, tolerance = point.x[:size], point.x[size:], _sight(own, 0), data.tolerance
        success, is_norm = state.record.status == Status.SUCCESS, self.probe.places.is_norm
        # A relaxed solution is meant to lie inside its kinks.
        success &= True if data.relaxation is None else data.relaxation == 0
        multipliers = point.multipliers[: self.wrapped.equalities.size]
        _, push = self.probe.look(data, sight, x, 0 * z).slopes(1, multipliers, 0 * z)
        local, rounding = sizes.local, sizes.rounding.value + sizes.rounding.lead

        # Nearer than this, the error is of second order, and within the tolerance.
        gap, allowed = jnp.abs(z - view.value), tolerance * scales.objective
        apart = gap > jnp.sqrt(tolerance) * (local.value + local.lead) + SHARED.noise * rounding
        apart &= gap > 2 * jnp.where(is_norm, own.width, 0)
        differs = (
            success & own.lifted & apart & ~(jnp.abs(push) * gap <= SHARED.relative_gap * allowed)
        )

        lead = finite_or(view.lead / local.lead, 0)
        blurred = SHARED.noise * sizes.rounding.switch
        off_switch = view.switch > (_SAME_TIE * lead + tolerance) * local.switch + blurred

        # At a tip the scales shrink with its width, so they cannot judge that.
        unit = jnp.minimum(own.size, 1)
        allowed = jnp.maximum(allowed, tolerance * jnp.minimum(jnp.abs(point.value), push * unit))
        error = jnp.abs(push) * (jnp.hypot(view.value, own.width) - view.value)
        cut = jnp.where(mistaken, 1 / SHARED.decisive, _TIP * allowed / error)
        least = jnp.maximum(_FINEST_TIP * tolerance * unit, _TIP_ROUNDINGS * rounding)
        width = jnp.maximum(cut * own.width, least)
        blunt = (mistaken & (view.value < own.width)) | (success & (error > allowed))
        blunt &= own.lifted & is_norm & (width < own.width / 2)
        is_where = self.probe.places.sign == 0
        return _Audit(differs, off_switch & is_where, jnp.where(blunt, width, own.width))

    def _measured(self, data: Data, x: Array) -> Entries:
        """With nothing lifted yet."""
        places, one = self.probe.places, jnp.ones(self.added, x.dtype)
        # A distance from the origin says nothing of how far x will move.
        scale = jnp.minimum(data.scale(x), 1)
        here, local, rounding, sign = self.probe.sizes(data, Sight(one, 0 * one, 0 * one), x, scale)
        size = local.value + local.lead
        size = jnp.where(size > 0, size, 1)
        width = _TIP_ROUNDINGS * (rounding.value + rounding.lead + self.wrapped.machine_eps * size)
        width = jnp.maximum(_TIP * data.tolerance * jnp.minimum(size, 1), width)
        width = jnp.where(places.is_norm, width, SHARED.decisive * width)
        return Entries(one < 0, sign, jnp.maximum(size, finite_or(here.lead, 0)), width)


class _Audit(NamedTuple):
    """What the user's own operations say of each entry, at the end of a round."""

    differs: Array
    """A success relies on a variable that is not the operation which it stands for."""
    off_switch: Array
    """It is a `where` whose comparison is further from a tie than its branches are."""
    width: Array
    """Less than before for a norm whose rounded tip matters to this solution."""


def _are_all_convex(wrapped: Functions, sites: Mapping[int, Sequence[Site]]) -> bool:
    """Whether these kinks are proved to be pushed down, and the functions have no others."""
    for index, own in sites.items():
        every = list(equations(wrapped.parts[index].jaxpr))
        left = wrapped.degree(index, lifted={id(every[site.number]) for site in own})
        if left.rough >= 0 or not all(site.is_convex for site in own):
            return False
    return True


def _sight(own: Entries, least_share: float) -> Sight:
    return Sight(own.sign, own.width, jnp.full_like(own.width, least_share))


def _joined(x: Array, view: View, own: Entries, margin: Array) -> Array:
    return jnp.concatenate(
        [x, jnp.where(own.lifted, finite_or(view.value, 0) + own.sign * margin, 0)]
    )

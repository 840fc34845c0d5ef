"""The ℓ1 merit function of [NW] (19.26), and the choice of its weights.

    ((f - M)₊)² / (2wσ) - μ·Σ log d + Σ (weightᵢ / σ)·|tᵢ - aimᵢ|,   σ = (f - M)/w at the iterate

M lies far below f, so the first term is f to first order, and all that M does is to set the
penalty parameter 1/σ. Bisecting on M doubles or halves it.

Two things are our own, and take the place of a second-order correction ([WB], Section 2.4), which
would cost a further solve. Each row weighs only what its own multiplier does, and σ starts well
above 1, so that a step along a curved row is not refused. And each row is measured from where the
step aims it, so that it is not blamed for the error that δc causes.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import finite_or
from objpen_jax._src.primal_dual.direction import Direction
from objpen_jax._src.primal_dual.settings import SETTINGS
from objpen_jax._src.problem.problem import Scales
from objpen_jax._src.solve.bracket import Bracket
from objpen_jax._src.xla.kernels import once, total


class Merit(NamedTuple):
    """The merit function along one direction."""

    gap: Array
    """f - M."""
    weights: Array
    """Of the rows, over σ."""
    slope: Array
    curvature: Array
    """Along the direction, if that is negative."""

    def change(self, direction: Direction, length: Array) -> tuple[Array, Array]:
        """Its rise, term by term so that none swamps another; and the trial's slack."""
        barrier, step = direction.barrier, direction.step
        problem, iterate, restoration = barrier.problem, barrier.iterate, barrier.restoration
        move, closer = direction.move(length)
        x = once(problem.box.clip(iterate.x + move))
        value, rows = problem.objective(x), problem.rows(x) + barrier.parameters.margins
        # The slack reset of [NW] (19.30): a row that has more room than its slack keeps all of it.
        slack = jnp.maximum(iterate.slack + length * step.slack, -rows)
        slack = jnp.where(problem.is_equality, 0, slack)
        rise = jnp.maximum(value - barrier.derivatives.value, -self.gap)
        own = restoration.of_objective(rise * (1 + rise / self.gap / 2))
        aim = restoration.of_objective(barrier.residual + direction.residual_change)
        misses = barrier.magnitude(rows + slack - aim) - barrier.magnitude(barrier.residual - aim)
        of_rows = self.weights * misses - barrier.mu * jnp.log1p(
            barrier.over_slack(slack - iterate.slack)
        )
        of_bounds = -barrier.mu * jnp.log1p(closer / iterate.distance)
        summed = own + total(jnp.where(jnp.isfinite(rows), of_rows, jnp.nan), of_bounds)
        return jnp.where(jnp.isfinite(value), summed, jnp.nan), slack


def next_row_weights(old: Array, multipliers: Array, scales: Scales) -> Array:
    """Powell's rule (1978): a row weighs its multiplier, and forgets a larger past by halves."""
    least = SETTINGS.least_row_weight * scales.objective / scales.rows
    wanted = finite_or(jnp.abs(multipliers), old) + least
    return jnp.maximum(wanted, (old + wanted) / 2)


def _far_below(value: Array, size: Array) -> Array:
    return value - SETTINGS.first_depth * jnp.maximum(size, jnp.abs(value))


def open_bracket(lower: Array, upper: Array, value: Array, size: Array) -> tuple[Bracket, Array]:
    """M and w. M is the midpoint of a given bracket if that is well below f, or else far below."""
    midpoint = (lower + upper) / 2
    deep = value - midpoint > size + jnp.abs(value) / SETTINGS.first_depth
    fallback = _far_below(jnp.minimum(value, upper), size)
    target = jnp.where(jnp.isfinite(midpoint) & deep, midpoint, fallback)
    width = (value - target) / SETTINGS.most_weight
    return Bracket(lower=lower, upper=upper, target=target).without_refuted_ends(), width


def bisect(
    bracket: Bracket,
    width: Array,
    value: Array,
    size: Array,
    feasible: Array,
    increase: Array,
    decrease: Array,
) -> tuple[Bracket, Array]:
    """M and w, given a step's `increase` of the barrier objective and `decrease` of the violation.

    This is the penalty update of [NW] (18.36), in powers of two.
    """
    upper = jnp.where(feasible, jnp.minimum(bracket.upper, value), bracket.upper)
    # If f has come within reach of M, a lower level is opened.
    size = jnp.maximum(size, jnp.abs(increase) + jnp.abs(decrease))
    least_weight = SETTINGS.exact_weight / (2 * SETTINGS.weight_hysteresis)
    least_gap = jnp.maximum(SETTINGS.least_depth * size, width * least_weight)
    reached = once(value - bracket.target < least_gap)
    target = jnp.where(reached, _far_below(value, size), bracket.target)
    width = jnp.where(reached, (value - target) / SETTINGS.most_weight, width)

    # While the step would not lower the merit by a margin, M becomes a and goes halfway to f.
    weight = (value - target) / width
    highest = jnp.maximum(SETTINGS.exact_weight, SETTINGS.descent_margin * decrease / increase)
    highest = jnp.where((increase > 0) & (decrease > 0), highest, jnp.inf)
    halvings = jnp.maximum(jnp.ceil(jnp.log2(weight / highest)), 0)
    spare = weight < jnp.minimum(highest / SETTINGS.weight_hysteresis, SETTINGS.most_weight)
    halvings = once(jnp.where(spare, -1, halvings))
    gap = (value - target) * jnp.exp2(-halvings)
    return Bracket(
        lower=jnp.where(halvings > 0, value - 2 * gap, bracket.lower),
        upper=upper,
        target=jnp.where(halvings == 0, target, value - gap),
    ).without_refuted_ends(), width

"""G(x, M, ε), equation (16), of the scaled f and the scaled, shifted rows.

    G = (k·f - k·M)² + Σ p_ε(rᵢ·cᵢ + sᵢ)

An equality counts as two inequalities. With k = r = 1 and s = 0 this is the paper's function.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from objpen_jax._src.penalty.costs import Smoothed
from objpen_jax._src.problem.linearisation import Linearisation
from objpen_jax._src.problem.problem import Problem
from objpen_jax._src.xla.kernels import inf_norm, once


class Scaling(NamedTuple):
    objective: Array
    """k."""
    rows: Array
    """r."""
    shifts: Array
    """s."""


class Slopes(NamedTuple):
    """The derivatives of G."""

    sigma: Array
    """In f."""
    rows: Array
    """In each row. At a minimiser of G these are σ times the Lagrange multipliers."""
    gradient: Array
    """In x."""


class Penalty(NamedTuple):
    problem: Problem
    target: Array
    """M."""
    cost: Smoothed
    scaling: Scaling

    def __call__(self, x: Array) -> Array:
        return self.of(self.problem.objective(x), self.problem.rows(x))

    def of(self, value: Array, rows: Array) -> Array:
        """G where f and the rows have these values."""
        return self._gap(value) ** 2 + jnp.sum(self._row_costs(rows))

    def _gap(self, value: Array) -> Array:
        """An f below M costs nothing, which spares M the paper's need to be below max f."""
        gap = self.scaling.objective * (value - self.target)
        return jnp.where(gap < 0, 0, gap)

    def _row_costs(self, rows: Array) -> Array:
        t = self.shifted(rows)
        if not self.problem.has_equalities:
            return self.cost(t)
        return self.cost(t) + jnp.where(self.problem.is_equality, self.cost(-t), 0)

    def shifted(self, rows: Array) -> Array:
        return self.scaling.rows * rows + self.scaling.shifts

    def slopes(self, derivatives: Linearisation) -> Slopes:
        """`jax.grad` of G, in two links of the chain rule.

        The second link is JAX's pullback of f and the rows, which the KKT test needs anyway.
        """
        sigma, rows = map(once, jax.grad(self.of, (0, 1))(derivatives.value, derivatives.rows))
        return Slopes(sigma, rows, sigma * derivatives.gradient + derivatives.backward(rows))

    def sigma(self, value: Array) -> Array:
        """∂G/∂f."""
        return jax.grad(lambda value: self._gap(value) ** 2)(value)

    def row_slopes(self, rows: Array) -> Array:
        """p' at each row."""
        return jax.grad(lambda t: jnp.sum(self.cost(t)))(self.shifted(rows))

    def signed(self, slopes: Array) -> Array:
        """The derivative of each row's term in its scaled row, given p'."""
        return jnp.where(self.problem.is_equality, 2 * slopes - 1, slopes)

    def change(self, here: Linearisation, value: Array, rows: Array) -> Array:
        """G at these values minus G `here`, term by term, or the square would swamp the rest."""
        old, new = (jnp.maximum(each, self.target) for each in (here.value, value))
        square = self.scaling.objective * (new - old) * (self._gap(old) + self._gap(new))
        change = square + jnp.sum(self._row_costs(rows) - self._row_costs(here.rows))
        return jnp.where(jnp.isfinite(value + inf_norm(rows)), change, jnp.nan)

    def least_value(self, value: Array, rows: Array, remaining: Array) -> Array:
        """A value below f*, given that G's minimum is at most `remaining` below G here; or -∞.

        At a feasible point the rows cost no more than they do at zero, which without shifts is
        Lemma 4's mε/4. The square must make up the rest, as in Morrison (1968).
        """
        gap = self._gap(value)
        rest = jnp.sum(self._row_costs(rows) - self._row_costs(0 * rows)) - remaining
        rise = rest / (gap + jnp.sqrt(gap**2 + rest)) / self.scaling.objective
        return jnp.where(gap**2 + rest > 0, jnp.maximum(value, self.target) + rise, -jnp.inf)

"""Step 2 by Newton's method.

By the chain rule, with σ = ∂G/∂f and y = ∂G/∂c, the Hessian of G is

    σ·∇²f + Σ yᵢ·∇²cᵢ  +  Jᵀ·diag(∂²G/∂c²)·J  +  (∂²G/∂f²)·∇f·∇fᵀ.

The inner solver forms the first part from Hessian-vector products, and keeps the second in
augmented form, which stays sparse and accurate at a small ε. The third has rank one.

One correction is made, which vanishes at a minimiser. An estimate of p' is carried along, as a
primal-dual method carries multipliers. It stands in for p' in y, and the secant toward it stands
in for p''. That sees a kink before the step hits it.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import finite_or
from objpen_jax._src.linalg.system import System
from objpen_jax._src.newton.inertia import Equations
from objpen_jax._src.penalty.evidence import with_evidence
from objpen_jax._src.penalty.function import Penalty
from objpen_jax._src.penalty.settings import SETTINGS
from objpen_jax._src.penalty.state import Iterate, State
from objpen_jax._src.solve.candidate import Findings
from objpen_jax._src.solve.evaluation import Evaluation
from objpen_jax._src.solve.settings import SHARED
from objpen_jax._src.step.barrier import Barrier
from objpen_jax._src.step.line_search import Found
from objpen_jax._src.step.proximal import proximal_term
from objpen_jax._src.step.subproblem import Prediction, Solved
from objpen_jax._src.xla.kernels import dot, inf_norm, once, total


def row_curvature(G: Penalty, rows: Array, estimates: Array) -> Array:
    """The secant of p' at each row, from where p' equals the estimate."""
    slopes, tangent = jax.jvp(G.row_slopes, (rows,), (1 / G.scaling.rows,))
    t = G.shifted(rows)
    run = t - G.cost.inverse_slope(estimates)
    close = jnp.abs(run) <= SHARED.significant * G.cost.eps
    return jnp.where(close, tangent, jnp.abs((slopes - estimates) / run))


class LevelProblem:
    """G with the bounds' barrier, around one iterate. It is a `step.subproblem.Subproblem`."""

    corrects_rows: ClassVar[bool] = True
    damping_memory: ClassVar[float] = SETTINGS.damping_memory

    def __init__(self, G: Penalty, evaluation: Evaluation, state: State) -> None:
        self.G, self.evaluation, self.state = G, evaluation, state
        (scale, size, row_sizes), iterate, level = evaluation.scales, state.iterate, state.level
        self.slopes = slopes = G.slopes(evaluation.derivatives)
        self.estimates = G.signed(iterate.slopes) * G.scaling.rows
        # Below M the true Hessian is slightly indefinite, which would send steps along f = M.
        self.weights = jnp.maximum(slopes.sigma, 0), self.estimates

        # The size of G's terms, by which the linear system is scaled.
        of_f = jnp.maximum(jnp.abs(slopes.sigma), G.problem.machine_eps * level.sigma) * size
        self.unit = unit = jnp.maximum(of_f, inf_norm(self.estimates * row_sizes))
        scales = evaluation.scales._replace(objective=unit)
        self.barrier = barrier = Barrier(
            G.problem,
            scales,
            iterate.distance,
            iterate.bound_multipliers,
            level.mu,
            SETTINGS.boundary,
        )
        # A linear term keeps a lone bound's barrier from pushing for ever.
        self.pull = barrier.central / level.neutral_distance[None]
        self.push = barrier.push(barrier.central) - barrier.box.transposed(self.pull)
        # The term of rank one is stiffness·∇f·∇fᵀ, scaled.
        self.f_slope = evaluation.derivatives.gradient * (scale / size)
        stiffness = 2 * (G.scaling.objective * size) ** 2 / unit
        self.stiffness = jnp.where(slopes.sigma > 0, stiffness, 0)

    def equations(self, system: System) -> Equations:
        """p' magnifies a row's rounding by 1/ε, and the solve's error would grow with it.

        So the unknowns are the changes from the estimates, and p' enters by the rows' equations.
        """
        G, slopes, unit, level = self.G, self.slopes, self.unit, self.state.level
        derivatives, (scale, _, row_sizes) = self.evaluation.derivatives, self.evaluation.scales
        machine_eps = G.problem.machine_eps
        secants = row_curvature(G, derivatives.rows, self.state.iterate.slopes)
        stiffness = jnp.where(G.problem.is_equality, 2, 1) * secants * G.scaling.rows**2
        delta_c = unit / jnp.maximum(stiffness * row_sizes**2, machine_eps**2 * unit)
        top = slopes.sigma * derivatives.gradient + derivatives.backward(self.estimates) - self.push
        lag = delta_c * (slopes.rows - self.estimates) * row_sizes / unit
        # Rows that pass and are off by rounding alone are left as they are. Chasing it would
        # shake the multipliers at every step, and the KKT test would pass only by luck.
        noise = (1 + delta_c) * self.evaluation.tolerances.noise.rows / row_sizes
        lag = jnp.where(self.state.rows_pass & (inf_norm(lag / noise) < 2), 0, lag)

        pushes = slopes.rows / level.sigma, self.push / level.sigma
        proximal = proximal_term(self.evaluation, self.barrier, *pushes, level.mu / unit)
        # Sherman and Morrison's formula cancels if the rest of the matrix has no curvature at all.
        floor = machine_eps**SETTINGS.rank_one_power * self.stiffness * self.f_slope**2
        return Equations(proximal + floor, delta_c, (-top * scale / unit, -lag))

    def direction(self, solved: Solved) -> "_Direction":
        return _Direction(self, solved)


class _Direction:
    """A `step.subproblem.Direction`, whose merit is G itself."""

    def __init__(self, local: LevelProblem, solved: Solved) -> None:
        self.local, self.barrier, self.attempt = local, local.barrier, solved.attempt
        (scale, size, row_sizes), slopes, slope = (
            local.evaluation.scales,
            local.slopes,
            local.f_slope,
        )
        # The term of rank one, by the Sherman-Morrison formula.
        plain, rows, _ = self.attempt.answer
        along, row_along, _ = solved.system.solve(
            self.attempt.factor, (slope, jnp.zeros_like(rows))
        )
        change = local.stiffness * dot(slope, plain) / (1 + local.stiffness * dot(slope, along))
        move = once(scale * (plain - change * along))

        # The slopes after the step, to first order. They are free of the 1/ε noise that p' has.
        self.row_change = (rows - change * row_along) * local.unit / row_sizes
        sigma = slopes.sigma + change * local.unit / size
        sigma = jnp.where(local.state.restoration.active, 1, sigma)
        z_change = self.barrier.z_change(move, self.barrier.central)
        self.prediction = Prediction(
            move=move,
            multipliers=local.estimates + self.row_change,
            bound_multipliers=self.barrier.z + z_change - local.pull,
            z_change=z_change,
            inverse_weight=jnp.where(sigma > 0, 1 / sigma, 0),
        )
        self.gradient = slopes.gradient - local.push
        self.most_move = SHARED.most_move
        self.slope, self.fall = dot(self.gradient, move), jnp.zeros_like(sigma)
        weights = jnp.maximum(jnp.abs(slopes.rows), jnp.abs(local.estimates))
        self.noise = local.evaluation.tolerances.noise.of(jnp.abs(slopes.sigma), weights)

    def turned(self, turns: Array, aside: Array) -> "_Direction":
        return self

    def rise(self, length: Array, move: Array, value: Array, rows: Array) -> Array:
        local = self.local
        of_bounds = total(local.pull * self.barrier.box.along(move))
        return local.G.change(local.evaluation.derivatives, value, rows) + of_bounds

    def next_state(self, state: State, found: Found, findings: Findings) -> State:
        G, barrier, old = self.local.G, self.barrier, state.iterate
        x, distance = barrier.moved(old.x, found.move)
        change = jnp.where(G.problem.is_equality, 1 / 2, 1) * self.row_change / G.scaling.rows
        slopes = old.slopes + finite_or(change, 0)
        iterate = Iterate(
            x=x,
            distance=distance,
            slopes=G.cost.next_estimate(old.slopes, slopes, G.problem.machine_eps),
            bound_multipliers=barrier.moved_z(finite_or(self.prediction.z_change, 0), distance),
        )

        size = jnp.minimum(self.local.unit, SETTINGS.most_weight)
        wanted = jnp.maximum(SETTINGS.decrement_share * state.level.accuracy * size, 2 * self.noise)
        minimised = (-self.slope <= wanted) & ~found.turned
        outcome = state.outcome._replace(
            ended=minimised | ~found.accepted,
            minimised=minimised,
            stuck=found.length < SHARED.short_step,
        )
        # Newton's decrement and the barrier's duality gap say how much lower the minimum lies,
        # if the model is G's own and its slopes are possible ones.
        trusted = minimised & (self.attempt.delta_w == 0) & (found.length > 1 / 2)
        remaining = jnp.where(
            trusted, total(barrier.central) - self.slope + 2 * self.noise, jnp.inf
        )
        state = state._replace(iterate=iterate, outcome=outcome)
        return with_evidence(state, G, self.local.evaluation, findings, remaining)

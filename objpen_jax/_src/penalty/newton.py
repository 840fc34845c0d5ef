"""Step 2 by Newton's method.

By the chain rule, with σ = ∂G/∂f and y = ∂G/∂c, the Hessian of G is

    σ·∇²f + Σ yᵢ·∇²cᵢ  +  Jᵀ·diag(∂²G/∂c²)·J  +  (∂²G/∂f²)·∇f·∇fᵀ.

The inner solver forms the first part from Hessian-vector products, and keeps the second in
augmented form, which stays sparse and accurate at a small ε. The third has rank one.

One correction is made, which vanishes at a minimiser. An estimate of p' is carried along, as a
primal-dual method carries multipliers. It stands in for p' in y, and the secant toward it stands
in for p''. That sees a kink before the step hits it.

A barrier keeps x inside the bounds, so that they never make f undefined.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src.base.arrays import finite_or, when
from objpen_jax._src.linalg.system import System
from objpen_jax._src.newton import inertia
from objpen_jax._src.newton.fitting import fitted
from objpen_jax._src.newton.protocol import InnerSolver
from objpen_jax._src.penalty.function import Penalty
from objpen_jax._src.penalty.settings import SETTINGS
from objpen_jax._src.penalty.state import Descent, Iterate, Outcome, State
from objpen_jax._src.problem import scaling
from objpen_jax._src.solve import infeasibility, recovery
from objpen_jax._src.solve.evaluation import Evaluation
from objpen_jax._src.solve.examination import Estimates, LinearSolve
from objpen_jax._src.solve.proximal import proximal_term
from objpen_jax._src.solve.settings import SHARED
from objpen_jax._src.solve.termination import Findings
from objpen_jax._src.xla.kernels import dot, inf_norm, once, total


class Memory(NamedTuple):
    last_delta_w: Array
    least_delta_w: Array


class _Search(NamedTuple):
    trials: Array
    accepted: Array
    length: Array
    correction: Array
    """Of second order, for the whole step."""
    move: Array


def row_curvature(G: Penalty, rows: Array, estimates: Array) -> Array:
    """The secant of p' at each row, from where p' equals the estimate."""
    slopes, tangent = jax.jvp(G.row_slopes, (rows,), (1 / G.scaling.rows,))
    t = G.shifted(rows)
    run = t - G.cost.inverse_slope(estimates)
    close = jnp.abs(run) <= SHARED.noticeable * G.cost.eps
    secant = jnp.where(close, tangent, jnp.abs((slopes - estimates) / run))
    return SETTINGS.secants * secant + (1 - SETTINGS.secants) * tangent


class NewtonStep:
    """Newton's step on G and the barrier, from the iterate of `state`."""

    @staticmethod
    def first_memory(inner: InnerSolver, x: Array) -> Memory:
        zero = jnp.zeros((), x.dtype)
        return Memory(last_delta_w=zero + inertia.FIRST_DELTA_W, least_delta_w=zero)

    @staticmethod
    def patience(inner: InnerSolver) -> int:
        return inner.patience

    @staticmethod
    def default_max_steps(inner: InnerSolver) -> int:
        return inner.default_max_steps

    def __init__(
        self, G: Penalty, evaluation: Evaluation, inner: InnerSolver, state: State
    ) -> None:
        derivatives, (scale, size, row_sizes) = evaluation.derivatives, evaluation.scales
        self.G, self.evaluation, self.state = G, evaluation, state
        problem, box, iterate, level = G.problem, G.problem.box, state.iterate, state.level
        slopes = G.slopes(derivatives)
        self.mu = jnp.where(box.present, level.mu, 0)
        self.damping = self.mu / level.neutral_distance[None]
        push = box.transposed(self.mu / iterate.distance - self.damping)
        self.gradient = slopes.gradient - push

        # The size of G's terms, by which the linear system is scaled.
        estimates = G.signed(iterate.slopes) * G.scaling.rows
        self.unit = unit = jnp.maximum(
            jnp.maximum(jnp.abs(slopes.sigma), problem.machine_eps * level.sigma) * size,
            inf_norm(estimates * row_sizes),
        )
        # Below M the true Hessian is slightly indefinite, which would send steps along f = M.
        weight = jnp.maximum(slopes.sigma, 0)
        self.weights = weight, estimates
        scales = evaluation.scales._replace(objective=unit)
        system = derivatives.system(weight, estimates, scales)
        secants = row_curvature(G, derivatives.rows, iterate.slopes)
        stiffness = jnp.where(problem.is_equality, 2, 1) * secants * G.scaling.rows**2
        delta_c = unit / jnp.maximum(stiffness * row_sizes**2, problem.machine_eps**2 * unit)
        sides = iterate.bound_slopes / unit * scale[None] * (scale[None] / iterate.distance)
        pushes = slopes.rows / level.sigma, push / level.sigma
        proximal = proximal_term(
            derivatives, evaluation.scales, iterate.distance, *pushes, level.mu / unit
        )
        slope = derivatives.gradient * (scale / size)
        bend = 2 * (G.scaling.objective * size) ** 2 / unit
        bend = jnp.where(slopes.sigma > 0, bend, 0)
        # Sherman and Morrison's formula cancels if the rest of the matrix has no curvature at all.
        floor = problem.machine_eps**SETTINGS.rank_one_power * bend * slope**2
        no_rows = jnp.zeros_like(delta_c)
        # p' magnifies a row's rounding by 1/ε, and the solve's error would grow with it. So the
        # unknowns are the changes from the estimates, and p' enters through the rows' equations.
        estimated = slopes.sigma * derivatives.gradient + derivatives.backward(estimates) - push
        lag = delta_c * (slopes.rows - estimates) * row_sizes / unit
        # Rows that pass and are off by rounding alone are left as they are. Chasing it would
        # shake the multipliers at every step, and the KKT test would pass only by luck.
        rounded = scaling.magnitudes(derivatives, evaluation.scales)
        coarse = (1 + delta_c) * rounded.rows / row_sizes
        settled = inf_norm(lag / coarse) < SHARED.noise * problem.machine_eps
        lag = jnp.where(state.rows_pass & settled, 0, lag)

        def solve(system: System) -> inertia.Attempt:
            return inertia.corrected_step(
                system,
                jnp.where(box.fixed, 1, box.total(sides)) + proximal + floor,
                delta_c,
                (-estimated * scale / unit, -lag),
                state.memory.least_delta_w,
                state.memory.last_delta_w,
                state.stall.radius_for(problem),
            )

        self.system, self.attempt, self.arc = fitted(
            derivatives, (weight, estimates), scales, system, solve
        )

        # The term of rank one, by the Sherman-Morrison formula.
        along, row_along, _ = self.system.solve(self.attempt.factor, (slope, no_rows))
        plain, row_change, _ = self.attempt.answer
        sigma_change = bend * dot(slope, plain) / (1 + bend * dot(slope, along))
        self.step = once(scale * (plain - sigma_change * along))

        # The slopes after the step, to first order. They are free of the 1/ε noise that p' has.
        row_change = (row_change - sigma_change * row_along) * unit / row_sizes
        self.sigma = slopes.sigma + sigma_change * unit / size
        self.rows = estimates + row_change
        self.slopes = (
            iterate.slopes + jnp.where(problem.is_equality, 1 / 2, 1) * row_change / G.scaling.rows
        )
        self.bound_slopes = (
            self.mu - iterate.bound_slopes * box.along(self.step)
        ) / iterate.distance
        self.decrement = -dot(self.gradient, self.step)
        self.size = inf_norm(plain - sigma_change * along)
        terms = jnp.abs(slopes.sigma) * (jnp.abs(derivatives.value) + rounded.objective)
        terms += dot(jnp.maximum(jnp.abs(slopes.rows), jnp.abs(estimates)), rounded.rows)
        self.noise = SHARED.noise * problem.machine_eps * terms

    def estimates(self) -> Estimates:
        evaluation, iterate = self.evaluation, self.state.iterate
        inverse = jnp.where(self.sigma > 0, 1 / self.sigma, 0)
        slopes = self.rows, self.bound_slopes - self.damping
        curvature, z = self.system.curvature_sizes() * self.unit, inverse * iterate.bound_slopes
        return Estimates(
            self.step,
            inverse * slopes[0],
            inverse * slopes[1],
            iterate.distance,
            evaluation.scales,
            curvature=lambda: inverse * curvature,
            without_f=self.state.level.is_without_f(self.G.problem.machine_eps),
            is_least_violation=lambda: infeasibility.is_stationary(
                evaluation, self.G.scaling.rows, *slopes, iterate.distance, curvature
            ),
            solve=LinearSolve(
                self.system,
                self.attempt,
                self.size,
                inverse * self.unit,
                hessian_weights=(inverse * self.weights[0], inverse * self.weights[1]),
                z=z,
                z_change=inverse * self.bound_slopes - z,
            ),
        )

    def take(self, findings: Findings, moving: Array) -> Descent:
        scales = self.evaluation.scales
        problem, iterate, memory = self.G.problem, self.state.iterate, self.state.memory
        # The line search cuts both parts alike, so poor negative curvature must not join the step.
        curvature = findings.negative.curvature * self.unit
        joins = findings.saddle & (-curvature > self.decrement)
        aside = jnp.where(joins, scales.variables * findings.negative.vector, 0)
        step = self.step + jnp.where(dot(self.gradient, aside) > 0, -aside, aside)
        longest, found = self._search(step, jnp.where(joins, curvature, 0), moving)

        move = jnp.where(found.accepted, found.move, 0)
        x = problem.box.clip(iterate.x + move)
        distance = recovery.moved_distance(problem, x, iterate.distance + problem.box.along(move))
        least_z = self._boundary_share() * iterate.bound_slopes
        central = self.mu / distance
        bound_slopes = jnp.maximum(finite_or(self.bound_slopes, central), least_z)
        slopes = finite_or(self.slopes, iterate.slopes)
        short = ~found.accepted | (found.length < SETTINGS.short_step * longest)
        delta_w = self.attempt.delta_w
        raised = jnp.maximum(SETTINGS.delta_w_growth * delta_w, inertia.FIRST_DELTA_W)
        floor = jnp.where(memory.least_delta_w > SETTINGS.least_floor, memory.least_delta_w, 0)
        floor /= jnp.where(found.length < longest, 1, SETTINGS.delta_w_decay)
        outcome, least_value = self._outcome(found, joins)
        return Descent(
            iterate=Iterate(
                x=x,
                distance=distance,
                slopes=self.G.cost.next_estimate(iterate.slopes, slopes, problem.machine_eps),
                bound_slopes=jnp.clip(
                    bound_slopes, central / SHARED.kappa_sigma, central * SHARED.kappa_sigma
                ),
            ),
            memory=Memory(
                last_delta_w=jnp.where(delta_w > 0, delta_w, memory.last_delta_w),
                # A fit's trust region already shrinks after a short step.
                least_delta_w=jnp.where(
                    short & (not problem.objective.is_gauss_newton), raised, floor
                ),
            ),
            outcome=outcome,
            trials=found.trials,
            least_value=least_value,
        )

    def _boundary_share(self) -> Array:
        return jnp.clip(
            self.state.level.mu / self.unit,
            self.G.problem.machine_eps**0.5,
            SETTINGS.boundary_share,
        )

    def _outcome(self, found: _Search, along_curvature: Array) -> tuple[Outcome, Array]:
        derivatives, level = self.evaluation.derivatives, self.state.level
        wanted = (
            SETTINGS.decrement_share * level.accuracy * jnp.minimum(self.unit, SETTINGS.most_weight)
        )
        minimised = (self.decrement <= jnp.maximum(wanted, self.noise)) & ~along_curvature
        stuck = ~found.accepted | (found.length < SETTINGS.short_step)
        # Newton's decrement and the barrier's duality gap say how much lower the minimum lies,
        # if the model is G's own and its slopes are possible ones.
        remaining = self.decrement + total(self.mu) + self.noise
        trusted = (self.attempt.delta_w == 0) & found.accepted & (found.length > 1 / 2)
        least = self.G.least_value(
            derivatives.value, derivatives.rows, SETTINGS.evidence_margin * remaining
        )
        least = jnp.where(minimised & trusted, least, -jnp.inf)
        return Outcome(minimised | ~found.accepted, minimised, least > -jnp.inf, stuck), least

    def _search(self, step: Array, curvature: Array, moving: Array) -> tuple[Array, _Search]:
        """Armijo's rule along an arc; also the longest share that the bounds allow.

        If the first trial fails, the arc gets the second-order correction of Wächter and Biegler
        (2006), Section 2.4, which takes the rows back to where the linear model had them.
        So it cannot share the primal-dual method's search, whose trials lie on one line.
        """
        derivatives, scales = self.evaluation.derivatives, self.evaluation.scales
        problem, box, distance = self.G.problem, self.G.problem.box, self.state.iterate.distance
        room = (1 - self._boundary_share()) * distance
        fall = inf_norm(jnp.minimum(box.along(step), 0) / room)
        far = inf_norm(step / scaling.stride(box, scales, derivatives.x, self.state.last_finite))
        longest = 1 / jnp.maximum(jnp.maximum(fall, 1), far / SHARED.most_move)
        tiny = self.size < SHARED.noise * problem.machine_eps**0.5
        noise = jnp.where(tiny, SHARED.cancellation_noise / SHARED.noise, 1) * self.noise
        linear = derivatives.forward(step)

        def correction(length: Array, rows: Array) -> Array:
            missed = (rows - derivatives.rows - length * linear) / scales.rows / length**2
            found, _ = self.system.approximate(self.attempt.factor, (0 * step, -missed))
            # One that is longer than the step itself comes from far beyond second order.
            sound = length * inf_norm(found) < jnp.maximum(self.size, -jnp.sign(curvature))
            return jnp.where(sound, SETTINGS.correction * scales.variables * found, 0)

        def attempt(last: _Search) -> _Search:
            move = last.length * (step + last.length * last.correction)
            move = once(move + box.transposed(jnp.maximum(-box.along(move) - room, 0)))
            x = once(box.clip(derivatives.x + move))
            value, rows = problem.objective(x), problem.rows(x)
            change = box.along(move)
            barrier = total(self.damping * change - self.mu * jnp.log1p(change / distance))
            promised = last.length * (last.length * curvature / 2 - jnp.maximum(self.decrement, 0))
            rise = self.G.change(derivatives, value, rows) + barrier
            accepted = rise <= SETTINGS.armijo * promised + noise
            corrects = ~accepted & (last.trials == 0) & (rows.size > 0)
            return _Search(
                trials=last.trials + 1,
                accepted=accepted,
                length=jnp.where(accepted | corrects, last.length, last.length / 2),
                correction=when(
                    corrects,
                    lambda: last.correction + correction(last.length, rows),
                    last.correction,
                ),
                move=move,
            )

        first = _Search(
            # A step that is not finite is not tried: the user's functions must never see one.
            trials=jnp.where(moving & jnp.isfinite(far), jnp.int32(0), SETTINGS.most_trials),
            accepted=jnp.asarray(False),
            length=longest if self.arc is None else jnp.minimum(longest, self.arc.trusted),
            correction=jnp.zeros_like(step) if self.arc is None else self.arc.bend,
            move=jnp.zeros_like(step),
        )
        return longest, lax.while_loop(
            lambda last: ~last.accepted & (last.trials < SETTINGS.most_trials), attempt, first
        )

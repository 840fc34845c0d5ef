"""How much of a step to take: Armijo's rule, [NW] (3.4), on a method's merit function."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src.base.arrays import when
from objpen_jax._src.linalg.system import Factor, System
from objpen_jax._src.newton.fitting import Arc
from objpen_jax._src.problem.linearisation import Linearisation
from objpen_jax._src.problem.scaling import relative_size, stride
from objpen_jax._src.solve.settings import SHARED
from objpen_jax._src.step.barrier import Barrier, share_lost
from objpen_jax._src.step.settings import STEP
from objpen_jax._src.xla.kernels import inf_norm, once, total


class Merit(Protocol):
    """What a step must lower, apart from the bounds' barrier."""

    @property
    def slope(self) -> Array:
        """Along the Newton step, with the barrier's."""

    @property
    def noise(self) -> Array:
        """What rounding may add to its value."""

    @property
    def fall(self) -> Array:
        """The largest share that the whole step takes off a slack."""

    @property
    def most_move(self) -> Array | float:
        """How many strides the step's model may be trusted for."""

    def rise(self, length: Array, move: Array, value: Array, rows: Array) -> Array:
        """After this share of the step, which moves x so and gives f and the rows these values."""


class Correction(NamedTuple):
    """The second-order correction of [WB], Section 2.4."""

    system: System
    factor: Factor

    def bend(self, path: "Path", length: Array, rows: Array) -> Array:
        """It takes these `rows` back to where the linear model had them."""
        derivatives, scales = path.derivatives, path.barrier.scales
        linear = length * derivatives.forward(path.move)
        missed = (rows - derivatives.rows - linear) / scales.rows / length**2
        found, _ = self.system.approximate(self.factor, (0 * path.move, -missed))
        # One that is longer than the step itself comes from far beyond second order.
        sound = length * inf_norm(found) < relative_size(path.move, scales)
        return jnp.where(sound, scales.variables * found, 0)


class Path(NamedTuple):
    """The share t of a step moves x by t·move + t²·bend."""

    derivatives: Linearisation
    barrier: Barrier
    move: Array
    curvature: Array
    """Of the merit along it, if that is negative."""
    arc: Arc | None
    """A fit's own bend."""
    correction: Correction | None
    """For a further bend, if the first trial fails."""

    def at(self, length: Array, bend: Array | None) -> Array:
        move, box = length * self.move, self.barrier.box
        if bend is None:
            return move
        # The bend takes at most half of the room that the step leaves.
        bend = length**2 * bend
        over = -box.along(bend) - (self.barrier.distance + box.along(move)) / 2
        return move + bend + box.transposed(jnp.maximum(over, 0))


class Found(NamedTuple):
    accepted: Array
    trials: Array
    length: Array
    """The share of the step, which is zero unless it is accepted."""
    longest: Array
    """The share that the bounds and the slacks allow."""
    was_cut: Array
    """Whether the merit has refused the first length."""
    move: Array
    travel: Array
    """The largest move of a variable, as a share of its scale."""
    rows: Array
    turned: Array
    """Whether the step has followed negative curvature."""


class _Trial(NamedTuple):
    number: Array
    accepted: Array
    length: Array
    bend: Array | None
    rows: Array


def backtrack(path: Path, merit: Merit, wanted: Array, previous: Array) -> Found:
    """A trial that gives NaN is rejected like any other. `previous` is the last x."""
    derivatives, barrier = path.derivatives, path.barrier
    problem, box, x = derivatives.problem, barrier.box, derivatives.x
    fall = inf_norm(share_lost(barrier.distance, box.along(path.move)))
    longest = barrier.allowed_share(jnp.maximum(fall, merit.fall))
    far = inf_norm(path.move / stride(box, barrier.scales, x, previous))
    trusted = longest if path.arc is None else jnp.minimum(longest, path.arc.trusted)
    first = jnp.minimum(trusted, merit.most_move / far)

    size = relative_size(path.move, barrier.scales)
    tiny = size < SHARED.noise * problem.machine_eps**0.5
    noise = 2 * merit.noise * jnp.where(tiny, STEP.cancellation, 1)
    armijo = STEP.gauss_newton_armijo if problem.objective.is_gauss_newton else STEP.armijo

    def attempt(last: _Trial) -> _Trial:
        length, bend, move = last.length, last.bend, path.at(last.length, last.bend)
        there = once(box.clip(x + move))
        value, rows = problem.objective(there), problem.rows(there)
        rise = merit.rise(length, move, value, rows) + total(barrier.rise(move))
        promised = length * (jnp.minimum(merit.slope, 0) + length * path.curvature / 2)
        accepted = jnp.isfinite(value + inf_norm(rows)) & (rise <= armijo * promised + noise)
        cut = jnp.where(last.number < STEP.halvings, 1 / 2, 1 / 4)
        if (correction := path.correction) is not None and bend is not None:
            corrects, old = ~accepted & (last.number == 0), bend
            bend = when(corrects, lambda: old + correction.bend(path, length, rows), old)
            cut = jnp.where(corrects, 1, cut)
        return _Trial(last.number + 1, accepted, length * jnp.where(accepted, 1, cut), bend, rows)

    straight = None if path.correction is None else jnp.zeros_like(x)
    last = lax.while_loop(
        lambda last: ~last.accepted & (last.number < STEP.most_trials),
        attempt,
        _Trial(
            # A step that is not finite is not tried: the user's functions must never see one.
            number=jnp.where(wanted & jnp.isfinite(far), jnp.int32(0), STEP.most_trials),
            accepted=jnp.asarray(False),
            length=first,
            bend=straight if path.arc is None else path.arc.bend,
            rows=derivatives.rows,
        ),
    )
    length = jnp.where(last.accepted, last.length, 0)
    return Found(
        accepted=last.accepted,
        trials=last.number,
        length=length,
        longest=longest,
        was_cut=length < first,
        move=jnp.where(last.accepted, path.at(length, last.bend), 0),
        travel=jnp.where(last.accepted, length * size, 0),
        rows=last.rows,
        turned=path.curvature < 0,
    )

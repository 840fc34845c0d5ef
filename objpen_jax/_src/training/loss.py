"""A loss whose minimiser meets constraints, for the user's own training loop."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from objpen_jax._src.base.arrays import finite_or, flatten
from objpen_jax._src.capture.between import equalities_of, rows_and_values, signed
from objpen_jax._src.capture.checks import checked_call, checked_pair, read_constraint
from objpen_jax._src.capture.inputs import Layout
from objpen_jax._src.training.guess import first_weights, is_weight
from objpen_jax._src.training.shifts import Shifts


class RowMultipliers(NamedTuple):
    """In the structure of each function's value, and in units of f over those of the row."""

    ineq: Any
    eq: Any


class LossState(NamedTuple):
    """What `constrained_loss` carries from step to step: a PyTree of a few numbers for each row.

    Attributes:
        multipliers: `.ineq` and `.eq`, the rows' weights, which settle at their multipliers.
        violation: The worst violation of a row's mean over about the last hundred batches.
        shifts: The rest, whose fields may change in any release.
    """

    multipliers: RowMultipliers
    violation: Array
    shifts: Shifts


class _Terms(NamedTuple):
    """f and the rows on one batch, in float32 at least."""

    value: Array
    rows: Array
    constraints: tuple[Any, Any]
    """The values of `ineq` and `eq`, as they came."""
    aux: Any

    @property
    def equalities(self) -> np.ndarray:
        count = sum(map(jnp.size, jax.tree.leaves(self.constraints[1])))
        return np.concatenate([equalities_of(self.constraints[0]), np.ones(count, bool)])

    def state(self, shifts: Shifts, means: Array) -> LossState:
        leaves, tree = jax.tree.flatten(self.constraints)
        layout = Layout(tree, tuple(map(jnp.shape, leaves)), (means.dtype,) * len(leaves))
        ineq, eq = layout.restore(shifts.multipliers(self.equalities))
        violation = jnp.max(jnp.where(self.equalities, jnp.abs(means), means), initial=0)
        return LossState(RowMultipliers(signed(ineq), eq), violation, shifts)


# With no `__dict__`, since `functools.wraps` would copy these fields over a wrapper's own.
@dataclass(frozen=True, slots=True, weakref_slot=True)
class ConstrainedLoss:
    """What `constrained_loss` returns."""

    f: Callable[..., Any]
    ineq: Callable[..., Any] | None
    eq: Callable[..., Any] | None
    has_aux: bool

    def init(self, params: Any, *args: Any) -> LossState:
        """The first state, from the first weights and one batch."""

        def values(params: Any) -> Array:
            terms = self._terms(params, args)
            return jnp.append(terms.value, terms.rows)

        terms = self._terms(params, args)
        shifts = Shifts.first(first_weights(values, params))
        return lax.stop_gradient(terms.state(shifts, finite_or(terms.rows, 0)))

    def __call__(self, params: Any, state: LossState, *args: Any) -> tuple[Array, Any]:
        """The loss on one batch, and the next state; with `has_aux`, the pair (state, aux)."""
        if not isinstance(state, LossState):
            raise TypeError(
                f"state must come from loss.init(params, *args), but is a {type(state).__name__}. "
                "Call loss(params, state, *args)."
            )
        terms, shifts = self._terms(params, args), lax.stop_gradient(state.shifts)
        if shifts.unit.shape != terms.rows.shape:
            raise ValueError(
                f"state has rows of shape {shifts.unit.shape}, but the constraints have "
                f"{terms.rows.size}. Call loss.init with arguments of the same shapes, and with "
                "between's limits traced in both calls or in neither."
            )
        value, rows = (each.astype(shifts.unit.dtype) for each in terms[:2])
        # Each term is the tangent of the row's p_ε, so it has that gradient.
        weights = shifts.weights(terms.equalities)
        loss = value + jnp.sum(weights * finite_or(rows, 0))
        shifts = shifts.after(*lax.stop_gradient((rows, value)), terms.equalities)
        state = terms.state(shifts, shifts.rows.mean)
        return loss, (state, terms.aux) if self.has_aux else state

    def _terms(self, params: Any, args: tuple[Any, ...]) -> _Terms:
        aux = [None]

        def objective(*inputs: Any) -> Any:
            if not self.has_aux:
                return self.f(*inputs)
            value, aux[0] = checked_pair(self.f(*inputs), "f")
            return value

        value = checked_call(objective, "f", params, *args)
        guarded = jax.tree.map(lambda leaf: _guarded(leaf) if is_weight(leaf) else leaf, params)
        ineq, eq = (
            jnp.zeros(0, jnp.float32) if part is None else checked_call(part, name, guarded, *args)
            for name, part in (("ineq", self.ineq), ("eq", self.eq))
        )
        ineq, _ = rows_and_values(ineq)
        dtype = jnp.promote_types(jnp.result_type(*jax.tree.leaves(value)), jnp.float32)
        return _Terms(flatten(value, dtype)[0], flatten((ineq, eq), dtype), (ineq, eq), aux[0])


@jax.custom_vjp
def _guarded(weights: Array) -> Array:
    """A row of 0/0 has a NaN gradient even at a weight of zero, which must not reach the model."""
    return weights


_guarded.defvjp(lambda weights: (weights, None), lambda _, pull: (finite_or(pull, 0),))


def constrained_loss(
    f: Callable[..., Any], *, ineq: Any = None, eq: Any = None, has_aux: bool = False
) -> ConstrainedLoss:
    """A loss for training on minibatches, subject to ineq <= 0 and eq == 0 on average.

    The loss is f plus a weight times each row. Each weight is the slope of the paper's p_ε at a
    shift, which the state moves until the row holds. Nothing needs tuning, in any units.

    Args:
        f: The objective, `f(params, *args)`, which returns a scalar.
        ineq: A function `g(params, *args)` that returns a scalar, an array or a PyTree, or a list
            of such functions. See also `op.between`.
        eq: The same, for entries that must be zero.
        has_aux: Whether f returns a pair (value, aux).

    Returns:
        A function `loss(params, state, *args)` that returns (value, state), or with `has_aux`
        (value, (state, aux)). `loss.init(params, *args)` makes the first state.

    Examples:
        >>> import jax, objpen_jax as op
        >>> loss = op.constrained_loss(lambda x: (x - 3) ** 2, ineq=lambda x: x - 1)
        >>> def step(_, carry):
        ...     slope, state = jax.grad(loss, has_aux=True)(*carry)
        ...     return carry[0] - 0.05 * slope, state
        >>> x, state = jax.lax.fori_loop(0, 3000, step, (0.0, loss.init(0.0)))
        >>> round(float(x), 1), round(float(state.multipliers.ineq))
        (1.0, 4)
    """
    if not callable(f):
        raise TypeError(f"f must be a function that returns a scalar, not {type(f).__name__}.")
    return ConstrainedLoss(f, read_constraint(ineq, "ineq"), read_constraint(eq, "eq"), has_aux)

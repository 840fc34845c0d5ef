"""What the primal-dual method adds to the state of a solve."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from objpen_jax._src.primal_dual.settings import SETTINGS
from objpen_jax._src.solve import state
from objpen_jax._src.step.damping import Damping


class Iterate(NamedTuple):
    """A point with its slacks and multipliers, in the user's units; or a change in one."""

    x: Array
    distance: Array
    """To each bound. Kept apart from x, because it may be finer than x can resolve."""
    slack: Array
    """Zero for an equality."""
    bound_multipliers: Array
    """z."""
    multipliers: Array


class Parameters(NamedTuple):
    """What defines the barrier problem and its regularisation."""

    mu: Array
    regularisation: Array
    penalty_parameter: Array
    """A scaled row's δc is `regularisation` plus its violation, over this."""


class Control(NamedTuple):
    """The merit function, and how the steps have fared with it."""

    weights: Array
    """Of the rows."""
    sigma: Array
    """The weight of f."""
    length: Array
    """The share of the last step that was taken."""
    has_backtracked: Array
    """In any step since the last restart."""

    @classmethod
    def first(cls, rows: Array) -> "Control":
        one = jnp.ones((), rows.dtype)
        return cls(jnp.zeros_like(rows), SETTINGS.most_weight * one, one, jnp.asarray(False))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class State(state.State):
    iterate: Iterate
    parameters: Parameters
    control: Control
    damping: Damping

"""The barrier -μ·Σ log d on the distances d to the bounds, with their multipliers z; [WB] (3).

It keeps x inside the bounds, so that they never make a function undefined.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.problem.problem import Problem, Scales
from objpen_jax._src.step.settings import STEP


class Boundary(NamedTuple):
    """The fraction-to-the-boundary rule of [WB] (8) and (15)."""

    least_tau: float
    gap_power: float
    """However small μ is, 1 - τ stays above this power of the machine epsilon."""

    def allowed_share(self, fall: Array, mu: Array, machine_eps: float) -> Array:
        """Of a step that would take the share `fall` off a value that must stay positive.

        Our own: τ nears 1 only for a step that is nearly whole. One that is blocked early is no
        guide to where its blocker ends.
        """
        tau = jnp.clip(1 - mu, self.least_tau, 1 - machine_eps**self.gap_power)
        tau = jnp.minimum(tau, self.least_tau + (1 - self.least_tau) / jnp.maximum(fall, 1))
        return tau / jnp.maximum(fall, tau)


class Barrier:
    """At one iterate. `scales.objective` is the size of the terms that it is added to."""

    def __init__(
        self, problem: Problem, scales: Scales, distance: Array, z: Array, mu: Array, rule: Boundary
    ) -> None:
        self.box, self.machine_eps, self.scales = problem.box, problem.machine_eps, scales
        self.distance, self.z, self.mu, self.rule = distance, z, mu, rule
        # The product d·z of each side, on the central path.
        self.central = jnp.where(self.box.present, mu, 0)

    def push(self, products: Array) -> Array:
        """Minus its gradient, with these `products` for μ."""
        return self.box.transposed(products / self.distance)

    def curvature(self) -> Array:
        """Σ of [WB] (11), scaled. It also holds each fixed variable."""
        scale = self.scales.variables[None]
        sides = self.z / self.scales.objective * scale * (scale / self.distance)
        return jnp.where(self.box.fixed, 1, self.box.total(sides))

    def z_change(self, move: Array, products: Array) -> Array:
        """Newton's, toward those `products`; [WB] (12)."""
        return (products - self.z * self.box.along(move)) / self.distance - self.z

    def rise(self, move: Array) -> Array:
        """At each side."""
        return -self.mu * jnp.log1p(self.box.along(move) / self.distance)

    def allowed_share(self, fall: Array) -> Array:
        return self.rule.allowed_share(fall, self.mu / self.scales.objective, self.machine_eps)

    def moved(self, x: Array, move: Array) -> tuple[Array, Array]:
        """x and its distances, which are updated and not measured where x cannot resolve them."""
        x = self.box.clip(x + move)
        measured = self.box.distance(x)
        resolved = measured > STEP.resolved_distance * self.machine_eps * jnp.abs(x)[None]
        return x, jnp.where(resolved, measured, self.distance + self.box.along(move))

    def moved_z(self, change: Array, distance: Array, length: Array | None = None) -> Array:
        """At the new `distance`. Without a common `length`, each goes as far as it may."""
        length = self.allowed_share(share_lost(self.z, change)) if length is None else length
        return near_central(self.z + length * change, self.central / distance)


def share_lost(values: Array, change: Array) -> Array:
    return jnp.where(change < 0, -change / values, 0)


def near_central(multipliers: Array, central: Array) -> Array:
    """The safeguard of [WB] (16)."""
    return jnp.clip(multipliers, central / STEP.kappa_sigma, central * STEP.kappa_sigma)

"""Seeded families that each need a rule which the small CUTEst problems hardly use."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close

import objpen_jax as op

MEMBERS = 200


def test_an_objective_that_cancels_inside_needs_room_in_the_merit():
    """A sum of squares, multiplied out."""

    def fit(gram, moments, constant):
        return op.minimize(
            lambda x: x @ gram @ x - 2 * moments @ x + constant, np.zeros(6), bounds=(-100, 100)
        )

    random = np.random.default_rng(0)
    design, truth = random.normal(size=(MEMBERS, 12, 6)), 10 * random.normal(size=(MEMBERS, 6))
    gram = design.mT @ design
    moments = np.einsum("kij,kj->ki", gram, truth)
    result = jax.jit(jax.vmap(fit))(gram, moments, np.sum(moments * truth, axis=1) + 1e-3)
    assert result.success.all()
    close(result.x, truth)


@pytest.mark.slow
def test_a_warm_start_at_a_vertex_needs_a_slight_overshoot_bent():
    def solve(x0, data, earlier=None):
        cost, rows, limits = data
        return op.minimize(
            lambda x: cost @ x,
            x0,
            ineq=lambda x: rows @ (x - 0.5) - limits,
            bounds=(0, 1),
            warm_start=earlier,
        )

    def again(data, changed):
        first = solve(np.full(20, 0.5), data)
        return solve(first.x, changed, first)

    random = np.random.default_rng(0)
    data = random.normal(size=(MEMBERS, 20)), random.normal(size=(MEMBERS, 8, 20))
    data += (random.uniform(size=(MEMBERS, 8)),)
    changed = [part * (1 + 0.03 * random.normal(size=part.shape)) for part in data]
    result = jax.jit(jax.vmap(again))(data, changed)
    assert result.success.all() and result.steps.mean() < 4.2


def test_a_start_far_outside_many_ellipsoids_needs_mu_to_rise():
    def solve(x0, cost, centres, weights):
        return op.minimize(
            lambda x: cost @ x + jnp.sum(jnp.sin(x)),
            x0,
            ineq=lambda x: jnp.sum(weights * ((x[None] - centres) ** 2 - centres**2), axis=1) - 0.1,
        )

    random, shape = np.random.default_rng(0), (MEMBERS, 12, 8)
    starts, costs = random.normal(size=(2, MEMBERS, 8))
    ellipsoids = random.normal(size=shape) / 2, random.uniform(0.1, 10, shape)
    result = jax.jit(jax.vmap(solve))(10 * starts, costs, *ellipsoids)
    assert result.success.all() and result.steps.mean() < 24

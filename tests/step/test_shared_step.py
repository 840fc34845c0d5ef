"""The parts of the Newton step that both methods share."""

from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
from support import barrier_problem, close

from objpen_jax._src.linalg.dense import DenseSystem
from objpen_jax._src.newton import inertia
from objpen_jax._src.solve.settings import SHARED
from objpen_jax._src.step import line_search
from objpen_jax._src.step.barrier import Boundary
from objpen_jax._src.step.damping import Damping

EPS = np.finfo(float).eps
YES = jnp.asarray(True)


def test_a_step_that_is_blocked_early_keeps_further_from_the_boundary():
    fraction_to_boundary = Boundary(0.99, 0.75).allowed_share
    for fall, mu, left in [(2.0, 0.5, 0.01), (1.0, 1e-6, 1e-6), (100.0, 1e-6, 0.0099)]:
        close((1 - fall * fraction_to_boundary(fall, mu, EPS)) / left, 1)
    assert fraction_to_boundary(0.5, 0.5, EPS) == 1


def test_inertia_correction_starts_near_the_last_and_ends_definite():
    system = DenseSystem(jnp.diag(jnp.array([1.0, -2.0])), jnp.zeros((0, 2)))
    right = jnp.ones(2), jnp.zeros(0)
    equations = inertia.Equations(jnp.zeros(2), jnp.zeros(0), right, last_delta_w=9.0)
    attempt = inertia.corrected_step(system, equations)
    assert attempt.number == 2
    close(attempt.answer.step, [1 / 4, 1])
    close(inertia.find_negative_curvature(system, attempt, jnp.ones(2, bool), YES).curvature, -2)


def search(f, x, move, slope, **given):
    """With f itself for the merit."""
    local = barrier_problem(f, [x], **given)
    here = local.evaluation.derivatives
    merit = SimpleNamespace(
        slope=slope,
        noise=4 * EPS,
        fall=0.0,
        most_move=SHARED.most_move,
        rise=lambda _, __, value, ___: value - here.value,
    )
    path = line_search.Path(here, local.barrier, jnp.array([move]), jnp.zeros(()), None, None)
    return line_search.backtrack(path, merit, YES, here.x)


def test_a_step_is_cut_to_four_scales_to_its_bounds_and_to_where_f_is_defined():
    close(search(lambda x: -x[0], 1.0, 100.0, -100.0).move, [4])
    close(search(lambda x: x[0], 1.0, -2.0, -2.0, lower=0.0, mu=1e-2).move, [-0.99])
    close(search(lambda x: jnp.sqrt(x[0]), 1.0, -3.0, -1.5).move, [-0.75])


def test_only_a_tiny_step_may_raise_the_merit_by_cancellation():
    for size, whole in [(1e-9, True), (1e-3, False)]:
        found = search(lambda x, size=size: 1e-13 / size * x[0], 0.0, size, 0.0)
        assert (found.length == 1) == whole


def test_a_short_step_raises_the_next_delta_w_and_whole_ones_let_it_decay():
    def after(damping, length, delta_w, memory=0.0):
        found = SimpleNamespace(
            accepted=jnp.asarray(length > 0),
            length=jnp.asarray(length),
            longest=1.0,
            was_cut=length < 1,
            turned=False,
        )
        return damping.after(jnp.asarray(delta_w), 1.0, found, memory)

    raised = after(Damping.first(float), 0.01, 0.5)
    assert raised.least_delta_w > 0.5 and after(raised, 1.0, 2.0).least_delta_w == 0
    close(after(raised, 1.0, 2.0, memory=0.1).least_delta_w, raised.least_delta_w / 10)
    close(after(raised, 0.5, 2.0, memory=0.1).least_delta_w, raised.least_delta_w)

"""Each rule of the primal-dual method, on inputs where it alone decides the answer."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import OPTIONS, barrier_problem, close, evaluated, flat_problem

import objpen_jax as op
from objpen_jax._src.primal_dual import direction, elastic, merit, regularisation, warm_start
from objpen_jax._src.primal_dual.barrier_update import adaptive_mu
from objpen_jax._src.problem.problem import Scales, WarmStart
from objpen_jax._src.solve import recovery, restoration
from objpen_jax._src.solve.candidate import Check

YES, NO = jnp.asarray(True), jnp.asarray(False)


def mu_after(**changes):
    usual = {"mu": 0.01, "mean": 0.04, "owed": 0.0, "unit": 1.0, "length": 1.0}
    return adaptive_mu(**usual | changes)


def test_mu_falls_faster_after_a_longer_step_and_superlinearly_at_the_end():
    close([mu_after(), mu_after(length=0.5), mu_after(length=0.0)], [0.004, 0.01, 0.032])
    close(mu_after(mean=1e-6) / 1e-9, 1)


def test_only_a_blocked_step_raises_mu_and_at_most_tenfold():
    close([mu_after(owed=5.0, length=0.1), mu_after(owed=5.0)], [0.1, 0.004])


def test_a_multiplier_is_cut_only_if_it_vanishes_with_its_slack():
    pairs = ((jnp.ones(3), jnp.array(new)) for new in ([0.5, 0.5, 0.9], [1, 0.5, 0.5]))
    close(direction.cut_if_degenerate(YES, *pairs), [0.5, 0.125, 0.9])


def test_the_proximal_term_holds_only_what_a_distant_bound_pushes_uphill():
    # The slopes are faint and uphill, faint and downhill, and faint and uphill beside the bound.
    barrier = barrier_problem(
        lambda x: 1e-6 * (x[0] - x[1] + x[2]), [1.0, 1.0, 0.01], lower=0.0, mu=0.05
    )
    close(barrier.proximal_term(None), [5, 0, 0])
    close(barrier.proximal_term(0.05), 0)


def test_a_slight_overshoot_of_a_bound_is_bent_and_a_large_one_is_not():
    barrier = barrier_problem(jnp.sum, [1e-9, 1e-9, 1.0], lower=0.0, mu=1e-9, z=[1.0, 1.0, 0.0])
    scaled = jnp.array([-2e-9, -0.1, 0.5])
    step = barrier.newton_step((scaled, jnp.zeros(0)), barrier.central(1e-9))
    step = direction.off_the_bounds(barrier.barrier, step, scaled)
    assert 0 < 1e-9 + step.x[0] < 1e-9
    close(step.x[1:], [-0.1, 0.5])


def test_delta_c_grows_with_the_violation():
    barrier = barrier_problem(jnp.sum, [0.0, 3.0], h=lambda x: x, penalty_parameter=100.0)
    close(barrier.equations(None).delta_c, [0, 0.03])


def test_the_regularisation_follows_the_linear_solve():
    cases = [(NO, NO, 1e-3), (YES, YES, 1e-5), (YES, NO, 1e-4 / 3)]
    for accurate, held_back, wanted in cases:
        close(regularisation.adapted(1e-4, 1e-6, accurate, held_back) / wanted, 1)


def test_a_row_forgets_a_larger_weight_by_halves():
    scales = Scales(jnp.ones(1), jnp.ones(()), jnp.ones(3))
    new = merit.next_row_weights(jnp.array([9.0, 1, 0]), jnp.array([1.0, -5, 0]), scales)
    np.testing.assert_allclose(new, [5, 5, 1e-8], 1e-6)


@pytest.mark.parametrize(
    ("sigma", "increase", "wanted"),
    [(16.0, 0.3, 2), (16.0, 1e3, 0.5), (2.0, -1.0, 4)],
    ids=["halved", "never_below_exact", "doubled"],
)
def test_sigma_keeps_the_step_one_of_descent(sigma, increase, wanted):
    close(merit.next_sigma(sigma, increase, 1.0), wanted)


def test_restoration_begins_when_stuck_and_ends_at_a_tenth_of_the_violation():
    problem = flat_problem(jnp.sum, 1, h=lambda x: x)
    (far, state), (near, _), (nearer, _) = (evaluated(problem, [x]) for x in (1.0, 0.2, 0.05))
    for multiplier, short_steps, wanted in [(1.0, 0, False), (1e9, 0, True), (1.0, 8, True)]:
        later = state._replace(stall=state.stall._replace(short_steps=short_steps))
        assert restoration.should_switch(far, later, multiplier) == wanted
    state = state._replace(restoration=state.restoration._replace(active=YES))
    state = state._replace(restoration=restoration.opened(far, state))
    assert not restoration.should_switch(near, state, 1.0)
    assert restoration.should_switch(nearer, state, 1.0)
    phase = state.restoration
    close(elastic.limited(phase, jnp.zeros(1), jnp.array([7.0])), 0.99 * phase.weights)


def test_a_warm_start_keeps_a_row_with_a_large_multiplier_active():
    barrier = barrier_problem(jnp.sum, [-0.1, -0.1], g=lambda x: x)
    earlier = WarmStart(YES, jnp.array([1.0, 0.01]), jnp.zeros((0, 2)))
    rows, scales = barrier.evaluation.derivatives.rows, barrier.evaluation.scales
    _, iterate = warm_start.first_iterate(earlier, barrier.state.iterate, rows, scales, OPTIONS)
    close(iterate.slack, [0, 0.1])


def test_a_warm_start_gives_a_blocking_row_a_multiplier():
    barrier = barrier_problem(
        jnp.sum, [0.0, 0.0], g=lambda x: x, slack=[1e-3, 1e-20], multipliers=[0.0, 0.0]
    )
    raised = warm_start.with_multipliers_raised(
        barrier.problem, barrier.evaluation.scales, 1e-10, barrier.state.iterate
    )
    np.testing.assert_allclose(raised.multipliers, [1e-7, 1e-5])


def test_a_warm_start_that_is_still_far_off_turns_cold():
    problem = flat_problem(jnp.sum, 1)
    state = evaluated(problem, [1.0])[1]._replace(warm=YES)
    for steps, error, warm in [(3, 1e9, True), (10, 1e2, True), (10, 1e9, False)]:
        later = state._replace(record=state.record._replace(steps=jnp.int32(steps)))
        check = Check(*jnp.full(3, error))
        assert recovery.must_turn_cold(op.Newton(), check, later) != warm

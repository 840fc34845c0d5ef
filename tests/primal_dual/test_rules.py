"""Each rule of the primal-dual method, on inputs where it alone decides the answer."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import barrier_problem, close, flat_problem

import objpen_jax as op
from objpen_jax._src.linalg.dense import DenseSystem
from objpen_jax._src.linalg.system import Answer
from objpen_jax._src.newton import inertia
from objpen_jax._src.primal_dual import line_search, merit, regularisation, warm_start
from objpen_jax._src.primal_dual.barrier_update import adaptive_mu
from objpen_jax._src.primal_dual.direction import Direction
from objpen_jax._src.primal_dual.line_search import Search
from objpen_jax._src.primal_dual.restoration import Restoration
from objpen_jax._src.primal_dual.step_control import StepControl
from objpen_jax._src.problem.problem import Options, Scales, WarmStart
from objpen_jax._src.solve import recovery
from objpen_jax._src.solve.certificate import Check
from objpen_jax._src.solve.evaluation import evaluate
from objpen_jax._src.solve.state import first_state

EPS = np.finfo(float).eps
YES, NO = jnp.asarray(True), jnp.asarray(False)
OPTIONS = Options(jnp.asarray(1e-8), jnp.int32(9), (-jnp.inf, jnp.inf), None)


def mu_after(**changes):
    usual = {"mu": 0.01, "mean": 0.04, "owed": 0.0, "unit": 1.0, "length": 1.0}
    return adaptive_mu(**usual | changes)


def test_mu_falls_faster_after_a_longer_step_and_superlinearly_at_the_end():
    close([mu_after(), mu_after(length=0.5), mu_after(length=0.0)], [0.004, 0.01, 0.032])
    close(mu_after(mean=1e-6) / 1e-9, 1)


def test_only_a_blocked_step_raises_mu_and_at_most_tenfold():
    close([mu_after(owed=5.0, length=0.1), mu_after(owed=5.0)], [0.1, 0.004])


def test_a_step_that_is_blocked_early_keeps_further_from_the_boundary():
    for fall, mu, left in [(2.0, 0.5, 0.01), (1.0, 1e-6, 1e-6), (100.0, 1e-6, 0.0099)]:
        close((1 - fall * line_search.fraction_to_boundary(fall, mu, EPS)) / left, 1)
    assert line_search.fraction_to_boundary(0.5, 0.5, EPS) == 1


def test_a_multiplier_stays_within_kappa_sigma_and_is_cut_only_with_its_slack():
    new, closing = jnp.array([1e-30, 1e30, 0.5, 0.5, 0.9]), jnp.array([0, 0, 0, 1, 1], bool)
    found = line_search.next_multipliers(jnp.ones(5), new, jnp.ones(5), closing)
    np.testing.assert_allclose(found, [1e-10, 1e10, 0.5, 0.125, 0.9])


def test_the_proximal_term_holds_only_what_a_distant_bound_pushes_uphill():
    # The slopes are faint and uphill, faint and downhill, and faint and uphill beside the bound.
    barrier = barrier_problem(
        lambda x: 1e-6 * (x[0] - x[1] + x[2]), [1.0, 1.0, 0.01], lower=0.0, mu=0.05
    )
    close(barrier.proximal_term(None), [5, 0, 0])
    close(barrier.proximal_term(0.05), 0)


def test_a_slight_overshoot_of_a_bound_is_bent_and_a_large_one_is_not():
    barrier = barrier_problem(jnp.sum, [1e-9, 1e-9, 1.0], lower=0.0, mu=1e-9, z=[1.0, 1.0, 0.0])
    step = barrier.step(Answer(jnp.array([-2e-9, -0.1, 0.5]), jnp.zeros(0), YES), barrier.central)
    assert 0 < 1e-9 + step.x[0] < 1e-9
    close(step.x[1:], [-0.1, 0.5])


def test_delta_c_grows_with_the_violation():
    barrier = barrier_problem(jnp.sum, [0.0, 3.0], h=lambda x: x, penalty_parameter=100.0)
    close(barrier.diagonals()[1], [0, 0.03])


def test_the_regularisation_follows_the_linear_solve():
    cases = [(NO, NO, 1e-3), (YES, YES, 1e-5), (YES, NO, 1e-4 / 3)]
    for accurate, held_back, wanted in cases:
        close(regularisation.adapted(1e-4, 1e-6, accurate, held_back) / wanted, 1)


def test_inertia_correction_starts_near_the_last_and_ends_definite():
    system = DenseSystem(jnp.diag(jnp.array([1.0, -2.0])), jnp.zeros((0, 2)))
    right, zero = (jnp.ones(2), jnp.zeros(0)), jnp.zeros(())
    attempt = inertia.corrected_step(system, jnp.zeros(2), jnp.zeros(0), right, zero, zero + 9)
    assert attempt.number == 2
    close(attempt.answer.step, [1 / 4, 1])
    found = inertia.find_negative_curvature(system, attempt, jnp.ones(2, bool), YES)
    close(found.curvature, -2)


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


def search_along(barrier, step, slope):
    step = barrier.step(
        Answer(jnp.array(step), 0 * barrier.iterate.multipliers, YES), barrier.central
    )
    change = barrier.derivatives.forward(step.x) + step.slack
    direction = Direction(barrier, None, None, step, jnp.abs(step.x).max(), change, None)
    along = merit.Merit(jnp.ones_like(change), jnp.asarray(slope), 0.0)
    return line_search.backtrack(direction, along, YES, barrier.iterate.x)


def test_a_step_moves_no_variable_by_over_four_times_its_scale():
    close(search_along(barrier_problem(lambda x: -x[0], [1.0]), [100.0], -100.0).length, 0.04)


def test_only_a_tiny_step_may_raise_the_merit_by_cancellation():
    for size, whole in [(1e-9, True), (1e-3, False)]:
        barrier = barrier_problem(lambda x, size=size: 1e-13 / size * x[0], [0.0])
        assert (search_along(barrier, [size], 0.0).length == 1) == whole


def test_a_slack_takes_all_the_room_that_its_row_has():
    barrier = barrier_problem(
        lambda x: -x[0], [0.0], g=lambda x: -1 - x**2, slack=[1.0], multipliers=[1e-9], mu=1e-9
    )
    close(search_along(barrier, [1.0], -1.0).slack, [2])


def test_a_short_step_raises_the_next_delta_w():
    def after(accepted, length, delta_w=0.5, curvature=1.0):
        found = Search(1, jnp.asarray(accepted), jnp.asarray(length), 1.0, None)
        control = StepControl.fresh(jnp.zeros(1)).after(
            jnp.asarray(delta_w), curvature, found, length, YES
        )
        return [control.least_delta_w, control.short_steps, control.curvature_step]

    close(after(True, 1.0), [0, 0, 1])
    close(after(True, 0.01), [2, 1, 0.04])
    close(after(False, 0.0), [5, 1, 1e-4])
    flat, curved = after(True, 0.01, 0.0, 1e-9), after(True, 0.01, 0.0)
    np.testing.assert_allclose([flat[0], curved[0]], [1e-7, 1e-3])


def test_restoration_begins_when_stuck_and_ends_at_a_tenth_of_the_violation():
    problem = flat_problem(jnp.sum, 1, h=lambda x: x)
    state = first_state(problem, jnp.ones(1), OPTIONS)
    far, near, nearer = (
        evaluate(problem, op.Newton(), OPTIONS, jnp.array([x]), state) for x in (1.0, 0.2, 0.05)
    )
    off = Restoration.inactive(jnp.ones(1))
    for multiplier, short_steps, wanted in [(1.0, 0, False), (1e9, 0, True), (1.0, 8, True)]:
        assert off.should_switch(far, jnp.array([multiplier]), short_steps, 1e-8) == wanted
    on = off.restarted(far, YES)
    assert not on.should_switch(near, jnp.ones(1), 0, 1e-8)
    assert on.should_switch(nearer, jnp.ones(1), 0, 1e-8)
    close([on.objective_weight, on.proximal_weight(0.3)], [0, 0.3])
    close(on.limited(jnp.zeros(1), jnp.array([7.0])), 0.99 * on.weights)


def test_a_warm_start_keeps_a_row_with_a_large_multiplier_active():
    barrier = barrier_problem(jnp.sum, [-0.1, -0.1], g=lambda x: x)
    earlier = WarmStart(YES, jnp.array([1.0, 0.01]), jnp.zeros((0, 2)))
    rows, scales = barrier.derivatives.rows, barrier.scales
    _, iterate = warm_start.first_iterate(earlier, barrier.iterate, rows, scales, OPTIONS)
    close(iterate.slack, [0, 0.1])


def test_a_warm_start_gives_a_blocking_row_a_multiplier():
    barrier = barrier_problem(
        jnp.sum, [0.0, 0.0], g=lambda x: x, slack=[1e-3, 1e-20], multipliers=[0.0, 0.0]
    )
    raised = warm_start.with_multipliers_raised(
        barrier.problem, barrier.scales, 1e-10, barrier.iterate
    )
    np.testing.assert_allclose(raised.multipliers, [1e-7, 1e-5])


def test_a_warm_start_that_is_still_far_off_turns_cold():
    problem = flat_problem(jnp.sum, 1)
    state = first_state(problem, jnp.ones(1), OPTIONS)._replace(warm=YES)
    for steps, error, warm in [(3, 1e9, True), (10, 1e2, True), (10, 1e9, False)]:
        later = state._replace(record=state.record._replace(steps=jnp.int32(steps)))
        check = Check(*jnp.full(3, error))
        assert recovery.must_restart(op.Newton(), check, later, NO) != warm

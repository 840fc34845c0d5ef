"""Solutions on kinks, against closed forms and linear programmes."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from support import close, run_python

import objpen_jax as op
from examples import battery

TARGETS = np.array([-2.0, -0.4, 0.3, 0.9, 1.7])


def shrunk(targets, weight):
    return np.sign(targets) * np.maximum(np.abs(targets) - weight, 0)


def lasso(x, targets=TARGETS, weight=1.0):
    return jnp.sum((x - targets) ** 2) / 2 + weight * jnp.abs(x).sum()


@pytest.mark.parametrize(("method", "bits"), [("primal-dual", 32), ("penalty", 64)])
def test_soft_thresholding_and_its_derivatives_for_a_weight_of_either_sign(minimize, bits):
    def solve(targets, weight):
        result = minimize(lasso, targets / 2, args=(targets, weight))
        return jnp.append(result.x, result.fun), result

    weights, digits = np.array([1.0, 0.35, 0.0, -0.5]), 1e-6 if bits == 64 else 1e-3
    slope = jax.jacfwd if bits == 64 else jax.jacrev
    with jax.enable_x64(bits == 64):
        both = jax.jit(jax.vmap(slope(solve, (0, 1), has_aux=True), (None, 0)))
        (by_targets, by_weight), result = jax.device_get(both(jnp.asarray(TARGETS), weights))
    for at, weight in enumerate(weights):
        x = shrunk(TARGETS, weight)
        assert result.success[at]
        close(result.x[at], x, digits)
        close(result.fun[at], lasso(x, TARGETS, weight), digits)
        close(by_targets[at], np.vstack([np.diag(x != 0), TARGETS - x]), digits)
        close(by_weight[at], [*-np.sign(x), np.abs(x).sum()], digits)


@pytest.mark.parametrize("bits", [64, 32])
@pytest.mark.slow
def test_block_thresholding_at_the_tips_of_norms(bits):
    def solve(targets):
        result = op.minimize(
            lambda x: jnp.sum((x - targets) ** 2) / 2 + jnp.linalg.norm(x, axis=1).sum(),
            0 * targets,
        )
        return result.x, result

    def exact(targets):
        return targets * jnp.maximum(1 - 1 / jnp.linalg.norm(targets, axis=1, keepdims=True), 0)

    with jax.enable_x64(bits == 64):
        targets, digits = jnp.array([[3, 4], [0.3, -0.5], [0.1, 0]]), 1e-6 if bits == 64 else 1e-3
        slopes, result = jax.jit(jax.jacrev(solve, has_aux=True))(targets)
        assert result.success
        close(result.x, exact(targets), digits)
        close(slopes, jax.jacrev(exact)(targets), digits)


@pytest.mark.slow
def test_relaxation_smooths_across_a_kink():
    def solve(target):
        result = op.minimize(lasso, jnp.zeros(1), args=(target,), relaxation=0.05)
        return jnp.array([result.x[0], result.fun, lasso(result.x, target)])

    both = jax.jit(jax.vmap(lambda target: jax.jvp(solve, (target,), (1.0,))))
    (behind, here, ahead), (_, slopes, _) = both(0.8 + 1e-4 * np.arange(-1, 2))
    assert 0.1 < slopes[0] < 0.9
    close(here[1], here[2], 1e-12)
    close(slopes, (ahead - behind) / 2e-4, 1e-3)


@pytest.mark.slow
def test_nothing_lifted_shows_and_a_stopped_solve_resumes(minimize):
    def solve(x0, **options):
        return minimize(
            lambda x: lasso(x["w"]),
            x0,
            ineq=op.between(None, lambda x: jnp.abs(x["w"]).max(), 0.8),
            history=True,
            time_limit=1e3,
            **options,
        )

    seen, start = [], {"w": np.zeros(5)}
    whole = solve(start, callback=lambda level: seen.append(level))
    assert whole.success and len(seen) == whole.levels
    close(whole.x["w"], [-0.8, 0, 0, 0, 0.7])
    close(whole.multipliers.ineq, 0.2)
    assert whole.history.x["w"].shape == (128, 5) and whole.multipliers.lower["w"].shape == (5,)
    for level, value in zip(seen, whole.history.f, strict=False):
        close([level.fun, value], lasso(level.x["w"]), 1e-12)
        close(level.violation, max(np.abs(level.x["w"]).max() - 0.8, 0), 1e-12)

    first = solve(start, max_steps=3)
    close(first.fun, lasso(first.x["w"]), 1e-12)
    rest = solve(first.x, warm_start=pickle.loads(pickle.dumps(first)))
    assert rest.success and first.steps + rest.steps == whole.steps
    again = solve(whole.x, warm_start=whole)
    assert again.success and again.steps < whole.steps


def rolled(controls):
    return jax.lax.scan(lambda s, u: (s + jnp.clip(u, -1, 1) / 2,) * 2, 0.0, controls)[1]


STEERED = 2 * scipy.optimize.lsq_linear(
    np.r_[np.tri(6) / 2, np.eye(6) / 10], np.repeat([2.0, 0], 6), (-1, 1), method="bvls"
).cost  # fmt: skip
PUSHED = {
    # Each start is a point at which a subgradient vanishes, or leads to one.
    "out of a square": (lambda x: x @ x, [2.0, 2.0], {"ineq": lambda x: 1 - jnp.abs(x).max()}, 1),
    "over a ridge": (lambda x: x**2 - jax.nn.relu(x), -1.0, {}, -0.25),
    "on to a diamond": (
        lambda x: jnp.sum((x - jnp.array([2, 0.6, 0.8])) ** 2),
        [0.3, 0.3, 0.3],
        {"eq": lambda x: jnp.abs(x).sum() - 1},
        2,
    ),
    "through a saturating loop": (
        lambda u: jnp.sum((rolled(u) - 2) ** 2) + u @ u / 100,
        np.zeros(6),
        {},
        STEERED,
    ),
}


@pytest.mark.parametrize("name", PUSHED)
def test_a_kink_that_is_pushed_up_or_either_way(name):
    f, start, constraints, least = PUSHED[name]
    result = op.minimize(f, start, **constraints)
    assert result.success and result.residuals.feasibility < 1e-7
    close(result.fun, least)


def test_a_store_as_a_running_sum_stays_sparse_and_matches_a_linear_programme():
    size = 120
    price = np.sin(np.arange(size) / 4) + np.random.default_rng(0).normal(size=size) / 5
    given = {
        "f": lambda p: price @ p + jnp.where(p > 0, 0.1 * p, -0.2 * p).sum(),
        "x0": np.zeros(size),
        "ineq": lambda p: jnp.abs(jnp.cumsum(p)) - 3,
    }
    found = op.structure(**given)
    assert found.lifted == dict.fromkeys(["cumsum", "where", "abs"], size) and not found.dense_rows
    assert op.structure(**given, lift=False).dense_rows

    sums = np.tri(size) @ np.c_[np.eye(size), -np.eye(size)]
    least = scipy.optimize.linprog(
        np.r_[price + 0.1, 0.2 - price], np.r_[sums, -sums], np.full(2 * size, 3), bounds=(0, 1)
    ).fun
    result = op.minimize(**given, bounds=(-1, 1))
    assert result.success
    close(result.fun, least)


@pytest.mark.slow
def test_every_entry_point_lifts():
    x = shrunk(TARGETS, 1)
    close(op.minimize_batch(lasso, np.ones((2, 5))).x, [x, x])
    close(op.minimize_global(lasso, np.ones(5), bounds=(-3, 3), effort=0.02).x, x)
    worst = op.minimax(lambda x: [lasso(x), 0.0], np.ones(5))
    close([*worst.x, *worst.weights], [*x, 1, 0])
    fit = op.least_squares(lambda x: x - TARGETS, np.ones(5), ineq=lambda x: jnp.abs(x).sum() - 1.7)
    close(fit.x, x)
    found = scipy.optimize.minimize(
        lambda x: ((x - TARGETS) ** 2).sum() / 2 + abs(x).sum(), np.ones(5), method=op.scipy_method
    )
    assert worst.success and fit.success and found.success and found.route == "jax"
    close(found.x, x)


def test_a_failure_at_a_kink_names_its_line_in_another_process_too(tmp_path):
    result = op.minimize(lasso, np.ones(5), lift=False, max_steps=40)
    place = f"abs ({__file__}:{lasso.__code__.co_firstlineno + 1})"
    assert not result.success and place in result.message
    (tmp_path / "result").write_bytes(pickle.dumps(result))
    script = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb')).message)"
    assert place in run_python("-c", script, tmp_path / "result")


@pytest.mark.slow
def test_the_batterys_bill_is_that_of_its_linear_programme():
    hours = 96
    (price, load), eye = battery.forecast(hours), np.eye(hours)
    # The variables are what is charged, what is discharged, and the peak.
    net = np.c_[eye, -eye, np.zeros(hours)]
    costs = np.r_[battery.WEAR + price, battery.WEAR - price, battery.PEAK_CHARGE]
    rows = np.r_[net.cumsum(0), -net.cumsum(0), net - np.eye(1, 2 * hours + 1, 2 * hours)]
    limits = np.r_[np.full(2 * hours, battery.STORE), -load]
    bounds = [(0, battery.POWER)] * (2 * hours) + [(None, None)]
    result = op.minimize(**battery.problem(hours))
    assert result.success
    close(result.fun, price @ load + scipy.optimize.linprog(costs, rows, limits, bounds=bounds).fun)

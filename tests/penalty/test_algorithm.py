"""`method="penalty"` is Algorithm 7: these tests fail for any other method."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import F11, INNERS, OPTIONS, X11, close, f11, flat_problem, g11, kkt_error

import objpen_jax as op
from objpen_jax._src.linalg.krylov import KrylovSystem
from objpen_jax._src.penalty.levels import penalty as penalty_of
from objpen_jax._src.penalty.settings import SETTINGS
from objpen_jax._src.run.choice import read_method
from objpen_jax._src.solve import iteration
from objpen_jax._src.solve.evaluation import evaluate
from objpen_jax._src.solve.state import first_state
from objpen_jax._src.solve.status import RUNNING

METHOD = read_method("penalty", op.Newton())
solve = functools.partial(op.minimize, method="penalty")


def h11(x):
    return jnp.array([x[0] * x[1] - 0.1])


def equation_16(x, state):
    """Written from the paper, for the scaled f and the scaled and shifted constraints."""
    (k, r, s), eps = state.level.scaling, state.level.eps
    t = r * jnp.r_[g11(x), h11(x)] + s
    t = jnp.append(t, -t[-1])
    p = jnp.where(t > 0, t, 0) + eps / 4 * jnp.exp(-2 * jnp.where(t > 0, t, -t) / eps)
    return (k * f11(x) - k * state.bracket.target) ** 2 + p.sum()


@functools.cache
def states(name):
    """After each iteration of one solve."""
    problem, inner = flat_problem(f11, 4, g11, h11), INNERS[name]
    return iterations(problem, inner, jnp.full(4, 5.0))


def iterations(problem, inner, x):
    method = read_method("penalty", inner)
    iterate = jax.jit(lambda state: iteration.iterate(problem, method, inner, OPTIONS, state)[0])
    found = [method.init(problem, inner, first_state(problem, x, OPTIONS))]
    while found[-1].record.status == RUNNING:
        found.append(iterate(jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), found[-1])))
    assert found[-1].record.status == op.Status.SUCCESS
    return found[1:]


@pytest.mark.parametrize("inner", ["newton", "cg", "lbfgs"])
@pytest.mark.slow
def test_each_inner_solve_ends_where_the_gradient_of_g_vanishes(inner):
    ends = [state for state in states(inner) if state.outcome.minimised]
    assert len(ends) >= 4
    gradient, hessian = jax.jit(jax.grad(equation_16)), jax.jit(jax.hessian(equation_16))
    for state in ends:
        x = state.iterate.x
        slope = gradient(x, state)
        # What G could still gain, against the accuracy that the level asked for.
        assert slope @ np.linalg.solve(hessian(x, state), slope) <= state.level.accuracy + 1e-14
    assert state.level.accuracy < 1e-4


def test_at_a_minimiser_the_step_is_newtons_by_jax_grad_and_jax_hessian():
    problem, state = flat_problem(f11, 4, g11, h11), states("newton")[-4]
    x = states("newton")[-1].iterate.x + 1e-2 * state.level.eps

    @jax.jit
    def ours(state):
        G = penalty_of(problem, state)
        # Where the estimates of p' have converged, the correction to the Hessian is zero.
        slopes = jnp.clip(G.row_slopes(problem.rows(x)), 1e-300, 1)
        state = state._replace(iterate=state.iterate._replace(x=x, slopes=slopes))
        evaluation = evaluate(problem, op.Newton(), OPTIONS, state)
        return G(x), METHOD.step(evaluation, op.Newton(), OPTIONS, state).estimates.move

    value, step = ours(state)
    close(value, equation_16(x, state), 1e-12)
    derivatives = (jax.jit(order(equation_16))(x, state) for order in (jax.hessian, jax.grad))
    np.testing.assert_allclose(step, -np.linalg.solve(*derivatives), rtol=1e-4)


def test_m_alone_makes_the_penalty_strong_enough_for_large_multipliers(monkeypatch):
    """The tip of a thin lens between two circles, whose multipliers are 1/(4·tip)."""
    monkeypatch.setitem(vars(SETTINGS), "first_weight", SETTINGS.most_weight)
    tip = 0.01
    centres = np.sqrt(1 - tip**2) * np.array([1, -1])
    problem = flat_problem(lambda x: x[0], 2, lambda x: x[0] ** 2 + (x[1] - centres) ** 2 - 1)
    found = iterations(problem, op.Newton(), jnp.array([1.0, 0.3]))
    last, first = found[-1], found[0]
    close(last.record.best.multipliers * 4 * tip, 1, 1e-4)
    assert len({float(state.level.scaling.objective) for state in found}) == 1
    # At a minimiser λ = r·p′/σ with p′ < 1, so the first M could not have held the rows.
    needed = last.level.scaling.rows[0] * 4 * tip / (2 * last.level.scaling.objective**2)
    assert first.bracket.target < -needed < last.bracket.target < 0


def levels(result):
    return jax.tree.map(lambda column: np.asarray(column)[: result.levels], result.history)


@pytest.mark.parametrize("inner", INNERS)
def test_m_follows_steps_3_and_4_on_example_11(inner):
    for start in op.paper.example11.starts:
        result = solve(f11, start, ineq=g11, inner=INNERS[inner], history=True)
        assert result.success and kkt_error(result, f11, g11) < 1e-6
        close(result.x, X11)
        assert inner == "lbfgs" or result.steps <= 50
        rows = levels(result)
        assert np.all((rows.a <= rows.M) & (rows.b >= rows.M))
        assert np.all((rows.a < F11) & (rows.b >= F11 - 1e-10))
        # Step 4: a moves only to the level that was too low. Step 3: b only falls.
        assert np.all((rows.a[1:] == rows.a[:-1]) | (rows.a[1:] == rows.M[:-1]))
        assert np.all(rows.b[1:] <= rows.b[:-1])
        assert result.bracket[0] <= F11 <= result.bracket[1] + 1e-10


@pytest.mark.parametrize("inner", ["newton", "lbfgs"])
@pytest.mark.slow
def test_the_bracket_of_a_convex_problem_holds_the_optimum_at_every_stop(inner):
    """Each programme is built around its solution, zero, where f is zero."""

    def stopped(data, x0, steps, bracket):
        root, rows, slack, cost = data
        return solve(
            lambda x: jnp.sum((root @ x) ** 2) + cost @ x,
            x0,
            ineq=lambda x: rows @ x + jnp.sum(x**2) / 9 - slack,
            bounds=(-7, 9),
            inner=INNERS[inner],
            max_steps=steps,
            bracket=bracket,
        )

    random, widths = np.random.default_rng(0), []
    every = jax.jit(jax.vmap(stopped, (None, None, 0, None)))
    for trial in range(30):
        rows, size = random.normal(size=(6, 5)), 10 ** random.uniform(-3, 3)
        multipliers = np.r_[10 ** random.uniform(-2, 1, 3), 0, 0, 0]
        root = random.normal(size=(5, 5)) * size**0.5 * (trial % 2)
        data = root, rows, 1.0 * (multipliers == 0), -size * multipliers @ rows
        # Two of these three guesses are wrong.
        guess = [(-np.inf, np.inf), (size, 3 * size), (-9 * size, -size)][trial % 3]
        results = every(data, random.uniform(-5, 5, 5), np.r_[:30, 40:200:20, 5000], guess)
        # A success closes the bracket by itself, so only the other stops show what G has proved.
        lower, upper = results.bracket
        widths.append(np.min((upper - lower)[~results.success]) / size)
        assert np.all(lower <= 0) and np.all(upper >= -1e-12 * size)
    assert np.median(widths) < 1e-2


def test_lbfgs_solves_no_linear_system_and_takes_no_second_derivative(monkeypatch):
    @jax.custom_vjp
    def once_differentiable(x):
        return f11(x)

    def refuse(x):
        return jax.pure_callback(lambda x: np.asarray(jax.grad(f11)(x)), x, x)

    once_differentiable.defvjp(lambda x: (f11(x), x), lambda x, weight: (weight * refuse(x),))
    result = solve(once_differentiable, np.ones(4), ineq=g11, inner=op.LBFGS(), tol=1e-6)
    assert result.success
    close(result.x, X11, 1e-4)

    def solves_a_system(method):
        solved, solve = [], KrylovSystem.solve
        monkeypatch.setattr(KrylovSystem, "solve", lambda *given: solved.append(1) or solve(*given))
        options = {"eq": jnp.sum, "method": method, "inner": op.LBFGS()}
        text = str(
            jax.make_jaxpr(lambda x0: op.minimize(lambda x: x @ x, x0, **options))(np.ones(50))
        )
        return bool(solved) or "50,50" in text

    assert not solves_a_system("penalty") and solves_a_system("primal-dual")


def test_a_batch_with_pytrees_args_and_derivatives_in_float32():
    def f(point, target):
        return jnp.sum((point["xy"] - target) ** 2) + (point["z"] + 1) ** 2

    def first(targets):
        result = op.minimize_batch(
            f,
            {"xy": np.zeros((1, 2)), "z": np.ones(1)},
            ineq=lambda point, _: jnp.sum(point["xy"] ** 2) - 1,
            bounds=({"xy": None, "z": 0}, None),
            args=targets,
            args_axes=0,
            method="penalty",
        )
        return result.x["xy"][:, 0].sum()

    with jax.enable_x64(False):
        value, slope = jax.jit(jax.value_and_grad(first))(jnp.array([[3.0, 4.0], [0, 2]]))
    close(value, 0.6, 1e-4)
    close(slope, [[0.128, -0.096], [0.5, 0]], 1e-3)


@pytest.mark.slow
def test_minimax_multistart_and_the_plot():
    result = op.minimax(lambda x: [(x - 1) ** 2, (x - 3) ** 2], 0.0, method="penalty", history=True)
    close([result.x, *result.weights], [2, 0.5, 0.5])
    assert op.plot.history(result).axes[-1].get_ylabel() == "smoothing ε"
    found = op.multistart(lambda x: (x**2 - 1) ** 2 + x / 2, np.array([-2.0, 2]), method="penalty")
    close(found.optima.x, np.sort(np.roots([4, 0, -4, 0.5]))[[0, 2]])


@pytest.mark.parametrize("route", ["jax", "host"])
def test_the_scipy_route(route):
    import scipy.optimize

    result = scipy.optimize.minimize(
        (lambda x: x @ x) if route == "jax" else (lambda x: float(np.asarray(x) @ np.asarray(x))),
        [3, 0],
        method=op.scipy_method,
        constraints={"type": "ineq", "fun": lambda x: x[0] + x[1] - 2},
        options={"method": "penalty"},
    )
    assert result.success and result.route == route and result.niter == result.nit > 0
    close(result.x, [1, 1], 1e-5)


def test_what_is_refused():
    with pytest.raises(ValueError, match="method must be 'primal-dual' or 'penalty', not 'SLSQP'"):
        op.minimize(f11, np.ones(4), method="SLSQP")
    with pytest.raises(ValueError, match="relaxation.*method='primal-dual'"):
        solve(f11, np.ones(4), relaxation=0.1)

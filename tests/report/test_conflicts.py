"""A conflict that is planted among innocent rows is found, and nothing else is blamed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import objpen_jax as op

SIZE, INNOCENT, GUILTY = 10, 40, 4
SEEDS = range(6)


def planted(seed):
    """Rows A·x <= b, and the guilty ones, which add up to 0 <= -gap.

    Without any one of them, the rest hold at a point that every innocent row leaves room around.
    """
    random = np.random.default_rng(seed)
    centre, guilty = random.normal(size=SIZE), random.normal(size=(GUILTY, SIZE))
    guilty[-1] = -random.uniform(0.5, 2, GUILTY - 1) @ guilty[:-1]
    rows = np.concatenate([guilty, random.normal(size=(INNOCENT, SIZE))])
    room = np.r_[-random.uniform(0.02, 0.1, GUILTY), random.uniform(2, 5, INNOCENT)]
    units, order = 10 ** random.uniform(-1, 1, len(rows)), random.permutation(len(rows))
    A, b = (units[:, None] * rows)[order], (units * (rows @ centre + room))[order]
    return A, b, np.flatnonzero(order < GUILTY), centre


def is_feasible(A, b):
    return scipy.optimize.linprog(np.zeros(SIZE), A, b, bounds=(None, None)).status == 0


@pytest.fixture(params=[64, 32])
def bits(request):
    with jax.enable_x64(request.param == 64):
        yield


def test_a_linear_conflict_is_irreducible(minimize, bits):
    for seed in SEEDS:
        A, b, guilty, _ = planted(seed)
        cost = seed % 3 * np.random.default_rng(seed).normal(size=SIZE)
        result = minimize(
            lambda x, A, b, cost: cost @ x,
            np.zeros(SIZE),
            ineq=lambda x, A, b, cost: {"limit": A @ x - b},
            args=(A, b, cost),
        )
        assert result.conflict == tuple(f"limit[{at}]" for at in guilty), seed
        assert not is_feasible(A[guilty], b[guilty])
        assert all(is_feasible(np.delete(A, at, 0), np.delete(b, at)) for at in guilty)


def test_a_nonlinear_conflict_with_a_kink_a_bound_and_innocent_equalities(minimize, bits):
    def ineq(x, A, b):
        return {
            "disc": x[0] ** 2 + x[1] ** 2 - 1,
            "others": A @ jnp.tanh(x) - b,
            "budget": 2.5 + jnp.abs(x[3] - 0.3) - x[0] - x[2],
            "spread": jnp.abs(x[4:]).sum() - 50,
        }

    upper = np.where(np.arange(SIZE) == 2, 1.0, 30)
    for seed in SEEDS:
        random = np.random.default_rng(seed)
        A = random.normal(size=(INNOCENT, SIZE))
        result = minimize(
            lambda x, *_: jnp.sum((x - 2) ** 2),
            random.normal(size=SIZE),
            ineq=ineq,
            eq=lambda x, *_: {"link": x[5:8] - jnp.sin(x[:3])},
            bounds=(-30, upper),
            args=(A, np.abs(A).sum(1) + 0.1),
        )
        assert result.conflict == ("budget", "disc", "upper bound of x[2]"), seed
        assert "budget, disc, upper bound of x[2]" in result.message


@pytest.mark.slow
def test_equalities_and_two_sided_rows_conflict_under_jit(minimize):
    def mix(x):
        return jnp.stack([x["a"][0] - x["b"], x["a"][1], x["a"].sum()])

    def solve(start):
        return minimize(
            lambda x: x["b"] ** 2,
            start,
            ineq=[op.between([-9, 1, 0], mix, [9, 5, None]), lambda x: x["b"] - 4],
            eq={"total": lambda x: x["a"].sum() - 2},
            bounds=({"a": [1.5, None], "b": None}, None),
        )

    result = jax.jit(solve)({"a": jnp.zeros(2), "b": 0.0})
    assert result.conflict == ("mix[1]", "total", "lower bound of a[0]")


def test_a_script_for_scipy_gets_its_conflict():
    rows = scipy.optimize.LinearConstraint([[1, -1], [1, 1]], -5, [5, 1])
    result = scipy.optimize.minimize(
        lambda x: x @ x,
        [0, 0],
        method=op.scipy_method,
        constraints=[{"type": "ineq", "fun": lambda x: x[0] - 2}, rows],
        bounds=[(None, None), (0, None)],
    )
    assert set(result.conflict) == {"constraints[0]", "constraints[1][1]", "lower bound of x[1]"}
    assert "constraints[1][1]" in result.message

"""Every back end of `System`, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from support import close

from objpen_jax._src.linalg import blocks, exact, padded
from objpen_jax._src.linalg.dense import DenseSystem
from objpen_jax._src.linalg.krylov import KrylovSystem
from objpen_jax._src.linalg.sparse import Plan
from objpen_jax._src.run.lazy import LazyJit


def banded(size, random):
    """An indefinite H, which is definite where J·d = 0. The last row of J is dense."""
    hessian = np.diag(np.where(np.arange(size) % 3 == 0, -0.1, 1) * random.uniform(1, 2, size))
    hessian += 0.1 * (np.eye(size, k=2) + np.eye(size, k=-2))
    jacobian = (2 * np.eye(size) + np.eye(size, k=1) * random.normal(size=(1, size)) / 3)[::3]
    return hessian, np.vstack([jacobian, random.normal(size=size)])


def sparse(hessian, jacobian, in_numpy=False):
    patterns = [scipy.sparse.csr_array(matrix != 0) for matrix in (hessian, jacobian)]
    plan = Plan(*patterns, np.array([len(jacobian) - 1]), 1e9)
    return plan.system(*(jnp.asarray(each[each != 0]) for each in (hessian, jacobian)), in_numpy)


def by_levels(hessian, jacobian):
    return sparse(hessian, jacobian, in_numpy=True)


def krylov(hessian, jacobian):
    return KrylovSystem(
        lambda v: jacobian @ v,
        lambda v: v @ jacobian,
        lambda v: hessian @ v,
        jnp.ones(len(hessian)),
    )


def dense(hessian, jacobian):
    return DenseSystem(jnp.asarray(hessian), jnp.asarray(jacobian))


def whole(hessian, jacobian, delta_c):
    return np.block([[hessian, jacobian.T], [jacobian, -np.diag(delta_c)]])


@pytest.mark.parametrize(
    ("build", "size", "stiffest"),
    [
        (dense, 8, 1e-10),
        (dense, 40, 1e-10),
        (sparse, 40, 1e-10),
        (by_levels, 40, 1e-10),
        (krylov, 8, 1e-4),
    ],
)
def test_stiff_rows_are_solved_and_soft_ones_show_the_negative_curvature(build, size, stiffest):
    random = np.random.default_rng(0)
    hessian, jacobian = banded(size, random)
    right = random.normal(size=size), random.normal(size=len(jacobian))

    @jax.jit
    def solve(delta_c):
        system = build(hessian, jacobian)
        return system.solve(system.factor(jnp.zeros(size), delta_c), right)

    for delta_c in np.full(len(jacobian), 1e-2), np.full(len(jacobian), stiffest):
        answer = solve(delta_c)
        expected = np.linalg.solve(whole(hessian, jacobian, delta_c), np.concatenate(right))
        close(np.concatenate(answer[:2]), expected, 1e-4)
        assert answer.accurate
    assert not np.isfinite(solve(np.full(len(jacobian), 1e6)).step).all()


@pytest.mark.parametrize("least", [-1e-4, 1e-4])
def test_products_alone_find_a_faint_negative_eigenvalue(least):
    size = 300
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
    hessian = basis @ np.diag(np.r_[least, np.geomspace(1e-4, 1, size - 1)]) @ basis.T
    system = krylov(hessian, np.zeros((1, size)))
    factor = system.factor(jnp.zeros(size), jnp.ones(1))
    vector, curvature = system.negative_curvature(factor, jnp.zeros(()), jnp.ones(size, bool))
    assert (curvature < 0) == (vector @ hessian @ vector < 0) == (least < 0)


@pytest.mark.parametrize("build", [dense, sparse, krylov])
def test_exact_rows_that_repeat_each_other(build):
    random = np.random.default_rng(1)
    hessian, jacobian = banded(9, random)
    jacobian = np.vstack([jacobian[:1], jacobian])
    rows = len(jacobian)
    chosen = exact.Exact(jnp.zeros(9), jnp.zeros(rows), jnp.ones(9, bool), jnp.ones(rows, bool))

    @jax.jit
    def solve(right):
        system = build(hessian, jacobian)
        return exact.solve(system, chosen, exact.factor(system, chosen), (right[:9], right[9:]))

    conflicting = random.normal(size=9 + rows)
    agreeing = np.r_[conflicting[:9], conflicting[10], conflicting[10:]]
    inverse = np.linalg.pinv(whole(hessian, jacobian, np.zeros(rows)))
    for right in agreeing, conflicting:
        close(np.concatenate(solve(right)), inverse @ right)


def test_rows_of_very_different_lengths_are_padded_apart(monkeypatch):
    monkeypatch.setattr(padded, "_LEAST_SAVING", 100)
    random = np.random.default_rng(0)
    density = random.choice([0, 0.01, 0.1, 0.3], (200, 1))
    density[7] = 1
    matrix = random.normal(size=(200, 300)) * (random.random((200, 300)) < density)
    padding, vector = padded.Padding.of(*np.nonzero(matrix), matrix.shape), random.normal(size=300)
    assert padding.long_sources.size
    assert sum(each.size for each in padding.sources) < 1.3 * np.count_nonzero(matrix)
    close(jax.jit(lambda: padding.filled(matrix[matrix != 0]).times(vector))(), matrix @ vector)


def test_a_chain_is_swept_on_a_cpu_and_has_few_levels_elsewhere():
    shuffle = np.random.default_rng(0).permutation(256)
    chain = np.abs(shuffle[:, None] - shuffle[None]) <= 1
    plan = Plan(*map(scipy.sparse.csr_array, (chain, chain[:0])), np.zeros(0, int), 1e9)
    assert plan.schedule.fill == np.tril(chain).sum()
    assert len(plan.by_levels._blocks.levels) < 8


@pytest.fixture(params=["blocks", "chunks"])
def levels(request, monkeypatch):
    if request.param == "chunks":
        monkeypatch.setattr(blocks, "_MOST_LEVELS", 0)


@pytest.mark.parametrize("seed", range(6))
def test_random_patterns_are_solved_by_levels(seed, levels):
    """With a variable in every row, rows without any, and parts that are not connected."""
    random = np.random.default_rng(seed)
    size, rows = [1, 5, 30, 70, 70, 120][seed], [1, 9, 20, 3, 90, 60][seed]
    root, jacobian = (
        random.normal(size=(count, size)) * (random.random((count, size)) < 1.3 / size)
        for count in (size, rows)
    )
    jacobian[:, 0] += seed % 2
    jacobian[-1] = random.normal(size=size)
    hessian, delta_c = root @ root.T + np.eye(size), random.uniform(1e-3, 1, rows)
    right = random.normal(size=size + rows)

    def solve(right):
        system = by_levels(hessian, jacobian)
        factor = system.factor(jnp.zeros(size), jnp.asarray(delta_c))
        return jnp.concatenate(system.approximate(factor, (right[:size], right[size:])))

    close(LazyJit(solve)(right), np.linalg.solve(whole(hessian, jacobian, delta_c), right))


@pytest.mark.parametrize("in_numpy", [False, True])
def test_float32_elimination_keeps_gentle_curvature_beside_stiff_rows(in_numpy, levels):
    random, size = np.random.default_rng(0), 30
    rows = np.eye(size - 5, size) - np.eye(size - 5, size, 1) * random.uniform(0.9, 1.1, size)[None]
    rows[:, -1] = random.normal(size=size - 5)
    rows, right = np.float32(rows), np.float32(random.normal(size=size))
    jacobian, hessian = scipy.sparse.csr_array(rows), scipy.sparse.csr_array(np.eye(size))
    plan = Plan(hessian.astype(bool), jacobian.astype(bool), np.zeros(0, int), 1e9)

    @jax.jit
    def solve(entries):
        system = plan.system(jnp.full(size, 1e-3), entries, in_numpy)
        factor = system.factor(jnp.zeros(size), jnp.full(size - 5, 1e-5))
        return system.solve(factor, (jnp.asarray(right), jnp.zeros(size - 5))).step

    with jax.enable_x64(False):
        step = solve(jacobian.tocoo().data)
    exact = np.linalg.solve(1e-3 * np.eye(size) + np.float64(rows).T @ rows / 1e-5, right)
    assert np.abs(step - exact).max() < 1e-2 * np.abs(exact).max()

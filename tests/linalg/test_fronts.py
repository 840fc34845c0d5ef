"""The multifrontal factorisation, against SciPy's sparse solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from jax.extend.core import Literal, jaxprs_in_params
from scipy.sparse.linalg import spsolve
from support import close

from objpen_jax._src.base.jaxprs import equations
from objpen_jax._src.linalg import fronts, schedule
from objpen_jax._src.linalg.sparse import Plan


def laplacian(side):
    line = scipy.sparse.diags_array([-1.0, 2, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return scipy.sparse.kronsum(line, line)


def planned(hessian, jacobian, dense_rows=()):
    matrices = [scipy.sparse.csr_array(each).sorted_indices() for each in (hessian, jacobian)]
    plan = Plan(*(each.astype(bool) for each in matrices), np.array(dense_rows, int), 1e9)
    assert plan.schedule.fronts
    return plan, *(each.data for each in matrices)


def solutions(hessian, jacobian, shifts, dense_rows=(), delta_c=1e-3):
    """Ours for each shift of the diagonal, under `vmap`; and SciPy's for the first."""
    plan, *entries = planned(hessian, jacobian, dense_rows)
    rows, size = jacobian.shape
    right = np.random.default_rng(0).normal(size=size + rows)

    def solve(shift):
        system = plan.system(*map(jnp.asarray, entries))
        factor = system.factor(jnp.full(size, shift), jnp.full(rows, delta_c))
        return jnp.concatenate(system.approximate(factor, (right[:size], right[size:])))

    eye = scipy.sparse.eye_array
    blocks = [[hessian + shifts[0] * eye(size), jacobian.T], [jacobian, -delta_c * eye(rows)]]
    expected = spsolve(scipy.sparse.block_array(blocks, format="csc"), right)
    return jax.jit(jax.vmap(solve))(np.array(shifts)), expected


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_a_mesh_is_solved_unless_it_is_indefinite(platform, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: platform)
    (found, refused), expected = solutions(laplacian(40), laplacian(40), [0.1, -1])
    close(found, expected)
    assert np.isnan(refused[:1600]).all()


def test_a_dense_row_may_make_up_for_negative_curvature():
    """The first two eigenvalues are 3.4·10⁻³ and 8.5·10⁻³, and the mean holds the first mode."""
    mean = scipy.sparse.csr_array(np.full((1, 75**2), 1 / 75))
    (found, refused), expected = solutions(laplacian(75), mean, [-6e-3, -9e-3], dense_rows=[0])
    close(found, expected, 1e-6)
    assert np.isnan(refused[: 75**2]).all()


@pytest.mark.parametrize("seed", range(3))
def test_irregular_patterns_in_several_pieces(seed, monkeypatch):
    monkeypatch.setattr(schedule, "_MOST_SHARE", -np.inf)
    monkeypatch.setattr(schedule, "_LEAST_SAVING", -np.inf)
    monkeypatch.setattr(fronts, "_LONG", [0, 500, 500][seed])
    random = np.random.default_rng(seed)
    sizes = [[300, 90, 40, 3], [25], [23] * 9 + [150]][seed]
    parts = [random.normal(size=(n, n)) * (random.random((n, n)) < 120 / n**1.6) for n in sizes]
    root = scipy.sparse.csr_array(scipy.linalg.block_diag(*parts))
    (found,), expected = solutions(root @ root.T, root[::9], [1.0])
    close(found, expected)


def factorisation(side):
    plan, hessian, jacobian = planned(laplacian(side), laplacian(side))
    entries = np.zeros(plan.lower.size + jacobian.size + 2 * side**2, hessian.dtype)
    return plan.schedule, jax.jit(plan.by_platform.factorise).trace(entries)


def test_the_program_does_not_grow_with_the_mesh():
    small, large = (len(list(equations(factorisation(side)[1].jaxpr.jaxpr))) for side in (40, 80))
    assert large <= small


KERNELS = {"dot_general", "cholesky", "triangular_solve", "gather", "dynamic_slice"}
KERNELS |= {"scatter", "scatter-add", "dynamic_update_slice"}


def longest_chain(jaxpr, starts):
    """Of kernels on floats, up to each output. Elementwise operations are fused into those."""
    lengths = dict(zip(jaxpr.invars, starts, strict=True))

    def read(atoms):
        return [0 if isinstance(atom, Literal) else lengths.get(atom, 0) for atom in atoms]

    for equation in jaxpr.eqns:
        name, before = equation.primitive.name, read(equation.invars)
        inner = list(jaxprs_in_params(equation.params))
        assert name != "while", "Its turns could not be counted."
        if name == "scan":
            own = equation.params["length"] * max(longest_chain(inner[0], [0] * len(before)))
        elif name == "cond":  # The last branch is for every platform but the CPU.
            own = max(longest_chain(inner[-1], [0] * (len(before) - 1)))
        elif name == "jit":
            lengths.update(zip(equation.outvars, longest_chain(inner[0], before), strict=True))
            continue
        else:
            own = name in KERNELS and equation.outvars[0].aval.dtype.kind == "f"
        lengths.update(dict.fromkeys(equation.outvars, max(before, default=0) + own))
    return read(jaxpr.outvars)


def test_an_accelerator_needs_ten_operations_for_each_level():
    planned_for, traced = factorisation(60)
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    levels = planned_for.fronts.depth + planned_for.updates.levels.max() + 1
    assert 5 * planned_for.fronts.depth < max(longest_chain(traced.jaxpr.jaxpr, [0])) <= 10 * levels
    assert levels < 40

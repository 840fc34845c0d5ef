"""What was released still works.

Commit 21282b8 wrote the data files of version 1, 270a491 those of version 2, 28d1559 those of
version 3, and 4735788 those of version 4.
"""

import dataclasses
import functools
import inspect
import json
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
from support import F11, X11, close, f11, g11, run_python

import objpen_jax as op

HERE = Path(__file__).parent
VERSIONS = [1, 2, 3, 4]
SIGNATURES = [
    pytest.param(name, parameters, id=f"v{version}-{name}")
    for version in VERSIONS
    for name, parameters in json.loads((HERE / f"signatures_v{version}.json").read_text()).items()
]


@pytest.fixture(params=VERSIONS)
def path(request):
    return HERE / f"results_v{request.param}.pickle"


@pytest.fixture
def stored(path):
    return pickle.loads(path.read_bytes())


@pytest.mark.parametrize(("name", "released"), SIGNATURES)
def test_a_released_name_keeps_its_parameters(name, released):
    value = functools.reduce(getattr, name.split("."), op)
    if released is None:
        assert value.__doc__
        return
    now = [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(value).parameters.values()
    ]
    assert [parameter for parameter in now if parameter in released] == released
    for added, kind, default in (each for each in now if each not in released):
        assert kind == "KEYWORD_ONLY" and default is not None, added


def test_the_statuses_keep_their_numbers():
    names = "SUCCESS INFEASIBLE UNBOUNDED MAX_STEPS STALLED NONFINITE INVALID_INPUT"
    assert [op.Status[name] for name in names.split()] == list(range(7))


def test_a_stored_result_opens_whole(stored):
    result = stored["minimize"]
    assert type(result) is op.Result and stored["status"] is op.Status.STALLED
    assert set(vars(result)) == {field.name for field in dataclasses.fields(op.Result)}
    assert "status=SUCCESS" in repr(result) and "KKT" in result.message
    assert str(result).startswith("SUCCESS") and np.isnan(result.constraints.ineq).all()
    today = jax.eval_shape(
        lambda x0: op.minimize(f11, x0, ineq=g11, bounds=(-20, 20), history=True), result.x
    )
    assert jax.tree.map(np.shape, jax.tree.leaves(result)) == [
        leaf.shape for leaf in jax.tree.leaves(today)
    ]
    close(result.x, X11)
    close(result.history.f[result.levels - 1], F11)
    close(stored["minimax"].weights, [0.5, 0.5])
    assert stored["multistart"].counts.sum() == 3 and stored["multistart"].best.x < -1
    jax.tree.map(np.testing.assert_array_equal, stored, pickle.loads(pickle.dumps(stored)))


@pytest.mark.slow
def test_a_stored_result_opens_before_the_package_is_imported(path):
    script = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb'))['minimize'].success)"
    assert run_python("-c", script, path).strip() == "True"


def test_stored_results_serve_as_warm_starts(stored):
    earlier = stored["minimize"]
    result = op.minimize(f11, earlier.x, ineq=g11, bounds=(-20, 20), warm_start=earlier)
    assert result.success and result.steps <= 3
    close(result.x, X11)

    earlier = stored["minimax"]
    result = op.minimax(lambda x: [(x - 1) ** 2, (x - 3) ** 2], earlier.x, warm_start=earlier)
    assert result.success and result.steps <= 3
    close(result.x, 2)

    earlier = stored["multistart"].best
    result = op.minimize(
        lambda x: (x**2 - 1) ** 2 + x / 2, earlier.x, bounds=(-3, 3), warm_start=earlier
    )
    assert result.success and result.steps <= 3
    close(result.x, earlier.x)


def test_stored_inner_solvers_and_an_unfinished_result_open():
    stored = pickle.loads((HERE / "results_v2.pickle").read_bytes())
    assert stored["inners"] == [op.Newton(), op.SparseNewton(), op.NewtonCG(), op.LBFGS(7)]
    earlier = stored["unfinished"]
    assert earlier.status == op.Status.MAX_STEPS
    result = op.minimize(f11, earlier.x, ineq=g11, bounds=(-20, 20), warm_start=earlier)
    assert result.success
    close(result.x, X11)


@pytest.mark.parametrize("method", ["primal-dual", "penalty"])
@pytest.mark.parametrize("version", [3, 4])
def test_a_stored_stopped_solve_goes_on_to_the_answer(method, version):
    earlier = pickle.loads((HERE / f"results_v{version}.pickle").read_bytes())["stopped"][method]
    assert earlier.status == op.Status.STOPPED
    result = op.minimize(
        f11, earlier.x, ineq=g11, bounds=(-20, 20), method=method, warm_start=earlier
    )
    assert result.success and jax.tree.structure(result) == jax.tree.structure(earlier)
    close(result.x, X11)


def test_stored_failures_keep_their_messages():
    stored = pickle.loads((HERE / "results_v4.pickle").read_bytes())
    assert "abs (model.py:10)" in stored["rough"].message
    assert "the value of eq" in str(stored["nonfinite"])
    assert "cannot be met" in str(stored["infeasible"]) and stored["infeasible"].conflict == ()
    assert "SUCCESS" in str(stored["multistart"].all)


@pytest.mark.parametrize("version", [3, 4])
def test_a_stored_search_and_a_stored_fit_open_whole(version):
    search, fit = pickle.loads((HERE / f"search_and_fit_v{version}.pickle").read_bytes()).values()
    for result in search, fit:
        assert set(vars(result)) == {field.name for field in dataclasses.fields(result)}
    # The search was of (x² − 1)² + x/2, and the fit of a straight line.
    close(search.optima.x, np.sort(np.roots([4, 0, -4, 0.5]))[::2])
    times = np.arange(5.0)
    line, covariance = np.polyfit(times, [1, 3.1, 4.9, 7.2, 8.8], 1, cov=True)
    close(fit.x, line[::-1])
    close(fit.covariance, covariance[::-1, ::-1])

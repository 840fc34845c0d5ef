"""What commit 21282b8 released still works. Both data files were written by that commit."""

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

SIGNATURES = json.loads(Path(__file__).with_name("signatures.json").read_text())
PICKLE = Path(__file__).with_name("results_v1.pickle")


@pytest.fixture
def stored():
    return pickle.loads(PICKLE.read_bytes())


@pytest.mark.parametrize("name", SIGNATURES)
def test_a_released_name_keeps_its_parameters(name):
    value = functools.reduce(getattr, name.split("."), op)
    if SIGNATURES[name] is None:
        return
    now = [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(value).parameters.values()
    ]
    assert [parameter for parameter in now if parameter in SIGNATURES[name]] == SIGNATURES[name]
    for added, kind, default in (each for each in now if each not in SIGNATURES[name]):
        assert kind == "KEYWORD_ONLY" and default is not None, added


def test_the_statuses_keep_their_numbers():
    names = "SUCCESS INFEASIBLE UNBOUNDED MAX_STEPS STALLED NONFINITE INVALID_INPUT"
    assert [op.Status[name] for name in names.split()] == list(range(7))


def test_a_stored_result_opens_whole(stored):
    result = stored["minimize"]
    assert type(result) is op.Result and stored["status"] is op.Status.STALLED
    assert set(vars(result)) == {field.name for field in dataclasses.fields(op.Result)}
    assert "status=SUCCESS" in repr(result) and "KKT" in result.message
    close(result.x, X11)
    close(result.history.f[result.levels - 1], F11)
    close(stored["minimax"].weights, [0.5, 0.5])
    assert stored["multistart"].counts.sum() == 3 and stored["multistart"].best.x < -1
    jax.tree.map(np.testing.assert_array_equal, stored, pickle.loads(pickle.dumps(stored)))


def test_a_stored_result_opens_before_the_package_is_imported():
    script = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb'))['minimize'].success)"
    assert run_python("-c", script, PICKLE).strip() == "True"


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

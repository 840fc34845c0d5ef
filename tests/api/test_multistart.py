import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close

import objpen_jax as op

BOX = np.full(2, -2.0), 2.0


def wells(x, tilt):
    """Four wells near (±1, ±1)."""
    return jnp.sum((x**2 - 1) ** 2) + tilt * (x[0] + 2 * x[1])


def test_space_filling_starts_find_every_optimum():
    found = op.multistart(wells, 64, key=jax.random.key(0), bounds=BOX, args=0.1)
    first, second = (np.sort(np.roots([4, 0, -4, slope]))[[0, 2]] for slope in (0.1, 0.2))
    close(found.optima.x, [[x, y] for y in second for x in first])
    close(found.best.x, [first[0], second[0]])
    assert found.counts.tolist() == [
        np.sum(np.abs(found.all.fun - value) < 1e-6) for value in found.optima.fun
    ]
    assert found.counts.sum() == 64 and "distinct optima: 4" in repr(found)
    for column in np.asarray(found.starts).T:
        assert sorted(np.floor((column + 2) * 16)) == list(range(64))


def test_no_success_is_said():
    found = op.multistart(wells, 64, key=jax.random.key(0), bounds=BOX, args=0.1, max_steps=1)
    assert not found.success and not found.best.success
    assert found.counts.size == 0 and found.optima.x.shape == (0, 2)
    assert "No start succeeded" in found.message and "MAX_STEPS" in found.message


def test_a_failed_start_does_not_spoil_the_derivative_of_the_best():
    def values(tilt):
        found = op.multistart(wells, [[np.nan, 0], [1, 1], [-1, -1]], args=tilt)
        return found.best.fun, (found.best.x, found.labels)

    slope, (x, labels) = jax.jit(jax.grad(values, has_aux=True))(0.1)
    close(slope, x[0] + 2 * x[1])
    assert labels.tolist() == [-1, 1, 0]


@pytest.mark.parametrize(
    "changes", [{"key": None}, {"bounds": None}, {"bounds": (0, None)}, {"bounds": (0, np.inf)}]
)
def test_a_count_needs_a_key_and_finite_bounds(changes):
    with pytest.raises(ValueError, match="key= and finite bounds"):
        op.multistart(wells, 8, **{"key": jax.random.key(0), "bounds": BOX, **changes})

"""Lifting never changes the answer, on models that nobody has chosen."""

import collections

import jax
import numpy as np
import pytest
from random_models import DRAWS, FIRST_WITH_TIES, Model, draws, verdicts


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The solver has now been built")
@pytest.mark.parametrize("bits", [64, 32])
@pytest.mark.parametrize(
    "seeds", [range(25), range(FIRST_WITH_TIES, FIRST_WITH_TIES + 10)], ids=["kinks", "ties"]
)
def test_no_success_is_wrong_and_nearly_all_are_solved(seeds, bits):
    found = [each for seed in seeds for each in verdicts(seed, bits)]
    counts = collections.Counter(found)
    assert counts["wrong"] == 0 and counts["right"] >= 0.97 * len(found), counts


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "bits"),
    [(0, 64), (1, 32), (2, 32), (4, 64), (5, 32), (6, 64), (10_002, 64), (10_008, 32)],
)
def test_the_derivative_in_the_target(seed, bits):
    model, step = Model.drawn(seed, bits), 1e-2
    targets, starts = draws(seed, 2)

    def solution(target, start):
        return (model.solve(target, start).x - model.origin) / model.unit

    with jax.enable_x64(bits == 64):
        slopes = np.asarray(jax.jit(jax.vmap(jax.jacfwd(solution)))(targets, starts))
    compared = 0
    for target, slope in zip(targets, slopes, strict=True):
        behind, here, ahead = (
            np.stack([model.searched(target + move * unit) for unit in np.eye(2)], 1)
            for move in (-step, 0, step)
        )
        # Where the two sides differ, the solution has a kink.
        if np.abs(ahead + behind - 2 * here).max() < 1e-2 * step and np.isfinite(slope).all():
            np.testing.assert_allclose(slope, (ahead - behind) / (2 * step), atol=1e-2)
            compared += 1
    assert compared >= DRAWS - 2

import socket
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close, f11, g11, run_python

import objpen_jax as op

WORKER = str(Path(__file__).with_name("device_worker.py"))


def distance(x, target, weight):
    return weight * jnp.sum((x - target) ** 2)


@pytest.mark.parametrize("chunk_size", [None, 4])
@pytest.mark.slow
def test_many_starts_agree_with_single_solves(chunk_size, capfd):
    starts = np.random.default_rng(0).uniform(-9, 9, (11, 4))
    batch = op.minimize_batch(f11, starts, ineq=g11, chunk_size=chunk_size, progress=True)
    singles = list(map(jax.jit(lambda start: op.minimize(f11, start, ineq=g11)), starts))
    jax.tree.map(close, batch, jax.tree.map(lambda *leaves: np.stack(leaves), *singles))
    jax.effects_barrier()
    assert "11/11" in capfd.readouterr().err


@pytest.mark.slow
def test_many_args_under_jit_and_grad_with_a_warm_start():
    targets = np.random.default_rng(0).uniform(-2, 2, (2, 7))

    def solve(targets, weight, **options):
        return op.minimize_batch(
            distance,
            np.zeros((1, 2)),
            bounds=(-1, 1),
            args=(targets, weight),
            args_axes=(1, None),
            **options,
        )

    def total(targets, weight):
        result = solve(targets, weight, warm_start=solve(targets + 0.01, weight))
        return result.fun.sum(), result.x

    (by_targets, by_weight), x = jax.jit(jax.grad(total, (0, 1), has_aux=True))(targets, 3.0)
    excess = targets - np.clip(targets, -1, 1)
    close(x, np.clip(targets, -1, 1).T)
    close(by_targets, 6 * excess)
    close(by_weight, np.sum(excess**2))


def test_nested_batches_that_fill_no_whole_call_keep_their_order():
    targets = np.random.default_rng(0).uniform(-2, 2, (2, 37, 3))

    def solve(target, upper):
        return op.minimize(distance, np.zeros(3), bounds=(-1, upper), args=(target, 1.0)).x

    uppers = np.array([0.5, 1.5])
    x = jax.vmap(jax.vmap(solve, (0, None)))(targets, uppers)
    close(x, np.clip(targets, -1, uppers[:, None, None]))


@pytest.mark.slow
def test_a_straggler_costs_the_others_no_evaluations():
    evaluations = []

    def rosenbrock(x):
        jax.debug.callback(lambda _: evaluations.append(1), x)
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    def count(starts):
        evaluations.clear()
        assert op.minimize_batch(rosenbrock, np.array(starts)).success.all()
        jax.effects_barrier()
        return len(evaluations)

    quick, slow = [1.0, 1.0], [-9.0, 1.0]
    all_quick, all_slow = count([quick] * 4), count([slow] * 4)
    assert all_slow > 5 * all_quick
    assert 4 * count([quick, slow, quick, quick]) == 3 * all_quick + all_slow


def test_working_memory_does_not_grow_with_the_batch():
    starts = jax.ShapeDtypeStruct((1_000_000, 4), float)
    compiled = (
        jax.jit(lambda starts: op.minimize_batch(f11, starts, ineq=g11)).lower(starts).compile()
    )
    memory = compiled.memory_analysis()
    # Each result holds 137 numbers for resuming, and about 35 others.
    assert memory.temp_size_in_bytes < 1.5 * memory.output_size_in_bytes < 1.5 * 8e6 * (137 + 41)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"starts": np.zeros(2)}, r"x0\[None\]"),
        ({"starts": [np.zeros(2)] * 3}, "jnp.stack"),
        ({"args_axes": (0,)}, "does not match args"),
        ({"args_axes": 0}, "axis 0 of an argument of shape"),
        ({"chunk_size": 0}, "chunk_size"),
    ],
)
def test_bad_batches_are_explained(changes, words):
    options = {"starts": np.zeros((3, 2)), "args": (np.ones((3, 2)), 1.0), "args_axes": (0, None)}
    with pytest.raises(ValueError, match=words):
        op.minimize_batch(distance, **{**options, **changes})


@pytest.mark.slow
def test_two_devices():
    assert "solved on 2 devices" in run_python(WORKER)


@pytest.mark.slow
def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    with ThreadPoolExecutor(2) as pool:
        outputs = list(pool.map(lambda rank: run_python(WORKER, address, rank), "01"))
    assert all("solved on 2 devices" in output for output in outputs)

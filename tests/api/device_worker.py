"""A batch on two devices: of this process, or of two, given a coordinator and a rank."""

import sys

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import objpen_jax as op
from objpen_jax._src.xla import marking

jax.config.update("jax_enable_x64", True)
if len(sys.argv) > 1:
    address, rank = sys.argv[1], int(sys.argv[2])
    jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
else:
    jax.config.update("jax_num_cpu_devices", 2)


def solve(targets):
    return op.minimize_batch(
        lambda x, p: (x - p) ** 2, np.zeros(1), bounds=(-1, 1), args=targets, args_axes=0
    )


def fit_sharded_data():
    """The sum over the data is then a collective, which no marked kernel can hold."""

    def mean(data):
        return op.minimize(lambda x: ((x[None] - data) ** 2).sum(), np.zeros(data.shape[1])).x

    explicit, automatic = (
        NamedSharding(jax.make_mesh((2,), ("data",), axis_types=(kind,)), PartitionSpec("data"))
        for kind in (AxisType.Explicit, AxisType.Auto)
    )
    data = np.random.default_rng(0).normal(size=(400, 12))
    # JAX 0.12 refuses the solver's loops for data that are sharded explicitly.
    if jax.__version_info__ < (0, 11):
        found = jax.jit(mean)(jax.device_put(data[:4], explicit))
        np.testing.assert_allclose(found, data[:4].mean(axis=0), atol=1e-6)
    found = jax.jit(mean, in_shardings=automatic)(data)
    np.testing.assert_allclose(found, data.mean(axis=0), atol=1e-6)


def solve_on_meshes():
    points = np.linspace(-3, 3, 6)

    def one(p):
        return op.minimize(lambda x: (x - p) ** 2, 0.0, bounds=(-1, 1))

    # Only the compiler sees this sharding, and it must still be able to split the solves.
    unseen = NamedSharding(jax.sharding.Mesh(np.array(jax.devices()), ("d",)), PartitionSpec("d"))
    found = jax.jit(lambda ps: jax.lax.with_sharding_constraint(jax.vmap(one)(ps).x, unseen))(
        points
    )
    np.testing.assert_allclose(found, np.clip(points, -1, 1), atol=1e-6)

    # A second device that the program does not use must not cost it the single kernel.
    if marking.is_wanted():
        whole = jax.jit(jax.vmap(one)).lower(points).compile()
        assert "xla_cpu_small_call" in whole.as_text()
        np.testing.assert_allclose(whole(points).x, np.clip(points, -1, 1), atol=1e-6)

    for kind in AxisType.Explicit, AxisType.Auto:
        mesh = jax.make_mesh((2,), ("batch",), axis_types=(kind,))
        split = jax.device_put(points, NamedSharding(mesh, PartitionSpec("batch")))
        results = [solve(split)]
        with jax.set_mesh(mesh):
            results += [jax.jit(solve)(split), jax.jit(jax.vmap(one))(split)]
            if kind == AxisType.Explicit:
                slope = jax.jit(jax.grad(lambda points: solve(points).x.sum()))(split)
                np.testing.assert_allclose(slope, np.abs(points) < 1, atol=1e-6)
                assert solve(points[:5]).success.all()
        for result in results:
            np.testing.assert_allclose(result.x, np.clip(points, -1, 1), atol=1e-6)
        for result in results if kind == AxisType.Explicit else results[:2]:
            assert result.x.sharding.is_equivalent_to(split.sharding, 1), (kind, result.x.sharding)


targets = np.array([-3.0, -0.5, 0.2, 0.7, 4.0])
if jax.process_count() > 1:
    result = solve(targets)
else:
    result = solve(targets)
    pinned = solve(jax.device_put(targets, jax.devices()[1]))
    assert pinned.x.devices() == {jax.devices()[1]} and pinned.success.all()
    solve_on_meshes()
    fit_sharded_data()
    searched = op.minimize_global(
        lambda x: (x**2 - 1) ** 2 + x / 2, 1.0, bounds=(-2, 2), effort=0.01
    )
    assert searched.x < -1 and len(searched.optima.fun) == 2
    assert len(searched.x.sharding.device_set) == 2
    gradient = jax.jit(jax.grad(lambda targets: solve(targets).x.sum()))(targets)
    np.testing.assert_allclose(gradient, np.abs(targets) < 1, atol=1e-6)
np.testing.assert_allclose(np.asarray(result.x), np.clip(targets, -1, 1), atol=1e-6)
print(f"solved on {len(result.x.sharding.device_set)} devices")

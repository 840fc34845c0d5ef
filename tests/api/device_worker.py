"""A batch on two devices: of this process, or of two, given a coordinator and a rank."""

import sys

import jax
import numpy as np

import objpen_jax as op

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


targets = np.array([-3.0, -0.5, 0.2, 0.7, 4.0])
if jax.process_count() > 1:
    result = solve(targets)
else:
    result = solve(jax.device_put(targets, jax.devices()[1]))
    gradient = jax.jit(jax.grad(lambda targets: solve(targets).x.sum()))(targets)
    np.testing.assert_allclose(gradient, np.abs(targets) < 1, atol=1e-6)
np.testing.assert_allclose(np.asarray(result.x), np.clip(targets, -1, 1), atol=1e-6)
print(f"solved on {len(result.x.sharding.device_set)} devices")

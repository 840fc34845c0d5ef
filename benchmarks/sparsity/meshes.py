"""How the heat mesh's time and memory grow, and how well its factorisation uses the core."""

import resource

import jax
import jax.numpy as jnp
import numpy as np

import objpen_jax as op
from benchmarks.support import processes, results
from benchmarks.support.timing import compiled, median_seconds, seconds
from examples import heat
from objpen_jax._src.linalg.sparse import Plan
from objpen_jax._src.problem.structure import MOST_BYTES

jax.config.update("jax_enable_x64", True)
SIDES, REPEATS, DENSE = (100, 200, 317), 10, 800


def share_of_peak(given):
    """Only the products that the factor needs are counted, and no padding."""
    found = op.structure(given["f"], given["x0"], eq=given["eq"])
    plan = Plan(found.hessian, found.jacobian, np.zeros(0, int), MOST_BYTES)
    (rows, size), counts = found.jacobian.shape, plan.schedule.tree.counts
    entries = np.random.default_rng(0).normal(size=found.jacobian.nnz)

    def factorise(scale):
        system = plan.system(jnp.ones(found.hessian.nnz), scale * entries)
        return system.factor(jnp.zeros(size), jnp.ones(rows)).parts[1]

    sparse = compiled(lambda scales: jax.lax.map(factorise, scales), np.ones(REPEATS))[1]
    dense = compiled(lambda matrix: matrix @ matrix, np.ones((DENSE, DENSE)))[1]
    ours, peak = median_seconds([sparse, dense], 3)
    return float(REPEATS * (counts @ (counts + 1)) / 2 / ours / (DENSE**3 / peak))


def measure(side):
    given = heat.problem(side)
    first_call, solve = compiled(lambda x0: op.minimize(**given | {"x0": x0}), given["x0"])
    elapsed, result = seconds(solve)
    if not result.success:
        raise RuntimeError(result.message)
    megabytes, steps = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3, int(result.steps)
    return 2 * side**2, steps, elapsed / steps, megabytes, first_call, share_of_peak(given)


def summary(records):
    formats = ",", "", ".3f", ",.0f", ".0f", ".0%"
    header = "variables", "steps", "s per step", "peak MB", "first call s", "share of the peak rate"
    return results.table(header, [list(map(format, record, formats)) for record in records])


if __name__ == "__main__":
    records = processes.each(measure, [(side,) for side in SIDES])
    results.save("meshes", records)
    print(summary(records))

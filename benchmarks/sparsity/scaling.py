"""How a sparse solve grows with its stages, and what its structure and its gradient cost."""

import jax
import jax.numpy as jnp

import objpen_jax as op
from benchmarks.support import processes, results
from benchmarks.support.timing import compiled, median_seconds, seconds
from examples import car

jax.config.update("jax_enable_x64", True)

STAGES = 20, 200, 2000


def measure(stages):
    given = car.problem(stages)

    def solve(start):
        return op.minimize(**given | {"args": (start,)})

    def loss(start):
        return jnp.sum(solve(start).x["controls"] ** 2)

    jnp.zeros(1).block_until_ready()
    finding, _ = seconds(lambda: op.structure(**{k: v for k, v in given.items() if k != "bounds"}))
    compiling, program = seconds(lambda: jax.jit(solve).lower(car.START).compile())
    result = program(car.START)
    if not result.success:
        raise RuntimeError(result.message)
    runs = lambda: program(car.START), compiled(jax.value_and_grad(loss), car.START)[1]
    alone, both = median_seconds(runs, 9, calls=max(1, 400 // stages))
    return {
        "stages": stages,
        "steps": int(result.steps),
        "seconds": alone,
        "bytes": program.memory_analysis().temp_size_in_bytes,
        "finding": finding,
        "first_call": finding + compiling,
        "gradient": both / alone,
    }


if __name__ == "__main__":
    records = processes.each(measure, [(stages,) for stages in STAGES])
    print(*records, sep="\n")
    results.save("scaling", records)

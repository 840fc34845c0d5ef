"""`python -m objpen_jax`: the paper's method on its Example 11, from one start and from many."""

import time

import jax
import jax.numpy as jnp

import objpen_jax as op


def main() -> None:
    example = op.paper.example11

    def solve(x0: jax.Array, history: bool = False) -> op.Result:
        return op.minimize(example.f, x0, ineq=example.g, method="penalty", history=history)

    result = solve(jnp.asarray(example.starts[0]), history=True)
    rows = result.history
    assert rows is not None
    print(f"Algorithm 7 on Example 11 from {example.starts[0]}, with no bracket given")
    print("  level" + "".join(f"{name:>15}" for name in ("a", "M", "b", "f")))
    for level in range(result.levels):
        columns = (f"{column[level]:15.5f}" for column in (rows.a, rows.M, rows.b, rows.f))
        print(f"{level + 1:7}" + "".join(columns))
    print(f"{op.Status(int(result.status)).name} in {result.steps} steps, at x = {result.x}")
    print("  the optimum lies between {:.6f} and {:.6f}".format(*result.bracket))

    starts = jax.random.uniform(jax.random.key(0), (1000, 4), minval=-50, maxval=50)
    compiled = jax.jit(jax.vmap(solve)).lower(starts).compile()
    began = time.perf_counter()
    results = jax.block_until_ready(compiled(starts))
    seconds = time.perf_counter() - began
    print(
        f"From 1,000 random starts under vmap: {results.success.sum()} succeeded in {seconds:.2f} s"
    )
    print(f"  f between {results.fun.min():.6f} and {results.fun.max():.6f}")
    if not (result.success and results.success.all()):
        raise SystemExit(results.message)


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()

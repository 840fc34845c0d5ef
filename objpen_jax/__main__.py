"""`python -m objpen_jax`: the paper's Example 11, from one start and from a thousand."""

import time

import jax
import jax.numpy as jnp

import objpen_jax as op


def main() -> None:
    example = op.paper.example11

    def solve(x0: jax.Array) -> op.Result:
        return op.minimize(example.f, x0, ineq=example.g)

    result = solve(jnp.asarray(example.starts[0]))
    print(f"Example 11 from {example.starts[0]}: {op.Status(int(result.status)).name}")
    print(f"  f = {result.fun:.6f} at x = {result.x}, in {result.steps} steps")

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

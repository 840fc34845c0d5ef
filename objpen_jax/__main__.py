"""`python -m objpen_jax`: the paper's bisection on its Example 11, and then the full method."""

import time

import jax
import jax.numpy as jnp

import objpen_jax as op


def main() -> None:
    example = op.paper.example11

    start = example.starts[0]

    result = op.paper.algorithm7(example.f, example.g, start, a=-60, b=0, history=True)
    rows = result.history
    assert rows is not None
    print(f"Algorithm 7 on Example 11 from {start}, with a = -60 and b = 0")
    print("  level" + "".join(f"{name:>12}" for name in ("a", "M", "b", "f", "violation", "eps")))
    columns = rows.a, rows.M, rows.b, rows.f, rows.violation
    for level in range(result.levels):
        numbers = "".join(f"{column[level]:12.5f}" for column in columns)
        print(f"{level + 1:7}{numbers}{rows.eps[level]:12.0e}")
    print(f"{op.Status(int(result.status)).name} in {result.steps} steps, at x = {result.x}")

    def solve(x0: jax.Array) -> op.Result:
        return op.minimize(example.f, x0, ineq=example.g, method="penalty")

    full = solve(jnp.asarray(start))
    print("\nThe full method adds scaling, shifts and an aimed M, and needs no bracket.")
    print(f"{op.Status(int(full.status)).name} in {full.steps} steps, at x = {full.x}")
    print("  the optimum lies between {:.6f} and {:.6f}".format(*full.bracket))

    starts = jax.random.uniform(jax.random.key(0), (1000, 4), minval=-50, maxval=50)
    compiled = jax.jit(jax.vmap(solve)).lower(starts).compile()
    began = time.perf_counter()
    results = jax.block_until_ready(compiled(starts))
    seconds = time.perf_counter() - began
    print(
        f"From 1,000 random starts under vmap: {results.success.sum()} succeeded in {seconds:.2f} s"
    )
    print(f"  f between {results.fun.min():.6f} and {results.fun.max():.6f}")
    if not (result.success and full.success and results.success.all()):
        raise SystemExit(results.message)


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()

"""Work-arounds for the compiler. Each says what it is worth on JAX 0.10, and in brackets on 0.12.

`benchmarks/xla/workarounds.py` measures that. None changes a finite result beyond rounding.

In the rest of the solver:

- The loop must work under `vmap`, where `lax.cond` runs both branches. Use `arrays.when` for rare,
  costly work.
- A sort or a call of LAPACK loses the single CPU kernel. XLA allocates for every
  reduction on every call, even in a branch that is not taken.
- Reduce with `total`, `dot`, `inf_norm` and `any_of`, which `reductions` merges. A `jnp.sum` of
  over 32 entries takes several times as long to compile.
- Let a long loop's condition read two numbers of its carry. With one, XLA copies the body many
  times in search of a trip count.
"""

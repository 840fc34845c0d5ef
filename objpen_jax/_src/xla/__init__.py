"""Work-arounds for the compiler. Each says what it is worth on JAX 0.10, and in brackets on 0.12.

`benchmarks/xla/workarounds.py` measures that. None changes a finite result beyond rounding.
"""

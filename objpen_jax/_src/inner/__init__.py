"""The inner solvers, which choose steps that minimise G."""

"""The inner solvers, which supply derivatives and curvature; and inertia correction."""

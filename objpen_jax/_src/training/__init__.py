"""`op.constrained_loss`, which shares p_ε with the solver, and none of its loop."""

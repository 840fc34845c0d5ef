"""`op.scipy_method`."""

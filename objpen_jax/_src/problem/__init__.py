"""The flat problem, with its bounds, scales and derivatives; and p_ε."""

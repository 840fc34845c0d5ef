"""Which entries of a derivative can be other than zero, and how to compute only those."""

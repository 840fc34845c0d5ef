"""Algorithms 7, 9 and 10, as the paper states them."""

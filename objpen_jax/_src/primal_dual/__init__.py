"""The default method: a regularised primal-dual interior-point method with an ℓ1 merit function.

Start at `method.py`. [WB] and [NW] are the sources that `step` lists. Rules that cite neither are
our own.
"""

"""The smoothed objective penalty method: Algorithm 7 of Lian, Meng and Wang (2018).

Start at `method.py`. Numbers of steps, equations and lemmas are the paper's. docs/penalty.md lists
what is added to it.
"""

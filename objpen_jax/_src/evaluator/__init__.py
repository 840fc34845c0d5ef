"""Running a jaxpr in NumPy, so that nothing need be compiled. It knows only primitives.

A *rule* is given an equation, and returns the function of its operands. That is called many times,
so the rule does whatever depends only on shapes and parameters.
"""

"""The Newton step that both methods take. Start at `newton.py`.

The rules cite two sources, and those that cite neither are our own.

- [WB] Wächter and Biegler, "On the implementation of an interior-point filter line-search
  algorithm for large-scale nonlinear programming", Mathematical Programming 106 (2006).
- [NW] Nocedal and Wright, "Numerical Optimization", second edition (2006).
"""

"""Problems as people bring them. Each `problem` returns the keywords of `op.minimize`.

Run one with `python -m examples.car`, or copy it.
"""

"""Algorithms 7, 9 and 10 of Lian, Meng and Wang (2018), as they are printed.

Start at `bisection.py`. docs/paper.md lists each departure from the text.
"""

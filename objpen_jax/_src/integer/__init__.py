"""Branch and bound (Land and Doig 1960; Dakin 1965) over the local solve. Start at `tree.py`."""

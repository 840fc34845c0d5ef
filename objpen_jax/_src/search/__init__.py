"""The global search: Algorithm 7 with a population doing Step 2. Start at `method.py`."""

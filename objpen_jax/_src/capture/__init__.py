"""The user's functions and arguments: checked, traced and cached."""

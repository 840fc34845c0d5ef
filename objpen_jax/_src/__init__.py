"""The private implementation. docs/code.md is its map."""

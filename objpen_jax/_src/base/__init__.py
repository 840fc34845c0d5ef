"""Helpers for arrays and jaxprs."""

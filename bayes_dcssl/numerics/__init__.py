"""Numerical methods that know nothing of survival analysis."""

"""Cohorts, files, formulas and synthetic data."""

"""Comparisons, plots, simulation studies and saved files."""

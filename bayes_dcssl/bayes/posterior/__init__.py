"""Draws, and what follows from them. NumPy alone, so a saved posterior needs no PyMC."""

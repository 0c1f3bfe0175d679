"""The likelihood of the illness-death model, in NumPy."""

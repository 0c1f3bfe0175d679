"""The PyMC model: the PyTensor likelihood, baselines, priors, groups and the factor."""

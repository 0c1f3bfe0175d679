"""The rows and matrices of one fit, and what the fit keeps of them."""

"""One fit from fits to several imputations."""

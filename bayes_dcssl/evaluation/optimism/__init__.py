"""The optimism of a fit that is evaluated on its own charts."""

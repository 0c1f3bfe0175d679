"""The one way from a fitted model to a risk, with death or without."""

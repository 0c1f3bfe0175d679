"""The illness-death model, for deaths that come after the last visit."""

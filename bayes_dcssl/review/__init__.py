"""Which charts to review next."""

"""The effect of a treatment among its new users."""

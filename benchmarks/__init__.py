"""Scripts that measure what docs/validation.md and docs/speed.md report."""

"""Scripts that measure what docs/tables.md and docs/speed.md report."""

"""The paper's two working models for a surrogate, and the protocol for others."""

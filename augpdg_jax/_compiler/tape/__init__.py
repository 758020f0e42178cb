"""Sparsity and sparse derivatives of a jaxpr, from a tape of scalar operations."""

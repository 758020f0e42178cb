"""Iterative and direct linear solvers, with the orderings and norm estimates that they need."""

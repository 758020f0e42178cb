"""Differentiates a solution by the problem's data."""

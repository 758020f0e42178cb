"""Decides whether a point is a solution, proves that there is none, or calls for a restart."""

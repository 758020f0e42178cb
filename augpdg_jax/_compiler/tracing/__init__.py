"""Traces functions into jaxprs, and analyses and rewrites those jaxprs."""

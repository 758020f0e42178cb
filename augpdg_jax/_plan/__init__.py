"""Decides, once for a call, how it will run."""

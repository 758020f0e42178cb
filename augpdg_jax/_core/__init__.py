"""The types that users hold, helpers for pytrees, and the machine's limits."""

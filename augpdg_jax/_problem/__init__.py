"""The flat problem, its scales and its augmented Lagrangian."""

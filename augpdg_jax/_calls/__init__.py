"""`solve` and `trajectory`, their batches, and the checks of their input."""

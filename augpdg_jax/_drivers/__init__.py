"""What runs a method: the loop, the scan, batches, derivatives and the Optax wrapper."""

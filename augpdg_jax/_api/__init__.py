"""What is built on the public calls: `minimize`, `multistart`, `explain` and the Optax wrapper."""

"""The host: sizes, batches, convergence, `simulate` and `collisions`."""

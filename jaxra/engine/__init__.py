"""Pure JAX: the RA block, the retry loop, its sums and its steady state."""

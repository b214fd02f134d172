"""From sums over trials to estimates with errors, and their tables and JSON."""

"""When UEs arrive."""

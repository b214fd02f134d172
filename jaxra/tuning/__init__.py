"""Tuning by gradient: the surrogate, the objectives and the optimiser."""

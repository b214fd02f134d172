"""Tuning: by the surrogate's gradient, by the hard simulator's, or by evolution on short runs."""

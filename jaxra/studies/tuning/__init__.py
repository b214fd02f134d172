"""Tuning: by gradient on the surrogate, or by evolution on the hard simulator."""

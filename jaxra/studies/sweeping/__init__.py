"""Sweeps: their grids, how they run, and how they are stored."""

"""Geometry, gains and interference."""

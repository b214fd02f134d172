"""Figures: styles, charts, and the plots of studies and tunings."""

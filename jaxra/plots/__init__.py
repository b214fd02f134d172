"""Figures: styles, charts, and the pictures of studies, runs and inputs."""

"""Limits on the number of jobs present."""

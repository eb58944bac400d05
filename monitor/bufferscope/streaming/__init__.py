"""Chunks, the window, drift and the time base."""

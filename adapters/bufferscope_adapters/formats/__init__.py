"""Bytes to batches. Knows no particular system."""

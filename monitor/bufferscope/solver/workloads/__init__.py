"""Limits on the wait or the work, by level crossings."""

"""A trace of time slots."""

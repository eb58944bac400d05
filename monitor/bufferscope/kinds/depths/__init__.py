"""A trace of samples of a queue-length gauge."""

"""Queues that are known only by their metrics: finding them, reading them and judging them."""

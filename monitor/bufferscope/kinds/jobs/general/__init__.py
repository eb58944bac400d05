"""Queues that are not plain: from their log to the general engine, and on to the curve."""

"""Rebuilds traffic that agrees with scraped gauges and counters, and replays it."""

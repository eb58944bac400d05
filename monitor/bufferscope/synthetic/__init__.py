"""Seeded synthetic traces, made chunk by chunk in bounded memory."""

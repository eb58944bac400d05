"""The general engine: one event loop, in which every behaviour combines with the others."""

"""No trace, but a model that the user states."""

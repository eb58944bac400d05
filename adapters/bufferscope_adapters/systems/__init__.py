"""One folder for each outside system: its log, its setting and its control."""

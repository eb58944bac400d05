"""Numbers, durations, dates and time zones."""

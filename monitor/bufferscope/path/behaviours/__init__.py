"""What a log shows of how its queue behaves, one behaviour a file."""

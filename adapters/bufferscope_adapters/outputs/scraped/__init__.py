"""What is shown only for queues that are known by their metrics."""

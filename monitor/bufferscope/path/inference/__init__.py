"""What a log says about its own queue: the servers, the limit, the clock."""

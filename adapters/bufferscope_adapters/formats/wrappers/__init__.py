"""What syslog, container runtimes and their tools write round a log's lines."""

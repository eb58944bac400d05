"""HAProxy's backend queues."""

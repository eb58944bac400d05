"""nginx's `limit_req`."""

"""The formats that are only a mapping of fields."""

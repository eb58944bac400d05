"""Lines of text, and the cells in them."""

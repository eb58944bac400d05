"""What to set: one queue's capacity, or a budget of places over several."""

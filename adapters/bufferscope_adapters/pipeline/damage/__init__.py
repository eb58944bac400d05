"""What goes wrong with a trace as a whole: found in one reading, and repaired in the next."""

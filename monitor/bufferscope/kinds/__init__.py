"""One folder for each kind of input: from a chunk to a tally, and from a tally to the curve."""

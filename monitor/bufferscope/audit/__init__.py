"""The checks of a replay and a relation, and the gate that applies what they find."""

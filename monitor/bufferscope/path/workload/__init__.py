"""The work present in the observed queue, level by level."""

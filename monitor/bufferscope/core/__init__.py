"""The nouns: trace, settings, policy, behaviour, grid, finding and estimate."""

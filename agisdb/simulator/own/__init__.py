"""The tables of a user's own mission: its attitude and its focal plane."""

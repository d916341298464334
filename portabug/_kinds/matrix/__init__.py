"""Low-rank matrices as members of a state."""

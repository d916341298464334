"""The array face: `Expression`, `LowRank`, NumPy's functions, indexing and assignment."""

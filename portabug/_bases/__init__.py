"""Orthonormal bases that grow, and the trips between tall and small data that they share."""

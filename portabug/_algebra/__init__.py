"""Immutable lazy sums of factored, dense and tiled terms, and their compression."""

"""Errors, checks of arguments, array types and seeded random numbers."""

"""NumPy's functions on windows, in the forms that never hold the whole matrix."""

"""A run: its arguments, the stepper that holds its state, and its `Solution`."""

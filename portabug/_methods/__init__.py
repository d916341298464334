"""The integrators. Each takes one step, and knows nothing of output or step control."""

"""The right-hand side: its forms, and its calls in a run."""

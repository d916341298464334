"""Taking one step that meets the tolerance, and choosing the next."""

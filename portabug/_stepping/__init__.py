"""The parts from which methods are built: bases, truncation and probing."""

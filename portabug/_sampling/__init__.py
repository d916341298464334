"""Low-rank forms of entrywise terms, from a few of their rows and columns."""

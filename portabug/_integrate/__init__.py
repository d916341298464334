"""The functions that users call to start a run: `solve`, `steps` and `track`."""

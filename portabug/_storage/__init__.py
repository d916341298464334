"""Results and checkpoints on disk, in Zarr. docs/long-runs.md describes the format."""

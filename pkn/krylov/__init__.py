"""Block Lanczos. It knows nothing of grids or of Maxwell."""

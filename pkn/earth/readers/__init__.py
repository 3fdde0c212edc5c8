"""Reading and checking model files, and the files that they name."""

"""What the commands print: progress, warnings and tables."""

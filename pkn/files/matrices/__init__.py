"""Matrices from users' files: one module a format, and `reading`, which picks the format and spreads the rows."""

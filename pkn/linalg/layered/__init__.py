"""The Yee operator in lateral modes, where a layered medium leaves one tridiagonal system for each mode."""

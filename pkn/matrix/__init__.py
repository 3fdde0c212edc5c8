"""Users' own matrices: reading them, choosing an iteration, and outputs beyond F(s)."""

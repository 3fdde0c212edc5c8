"""A finished run, its record, and the state-space models made from it."""

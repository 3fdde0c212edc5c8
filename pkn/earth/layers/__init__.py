"""The exact fields of a stack of layers, by Hankel transforms."""

"""Boxes and earths of cells in layers, by their scattered field on a grid that is made for them."""

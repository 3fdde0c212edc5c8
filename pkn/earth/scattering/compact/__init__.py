"""Plates, spheres and boxes in layers, by integral equations on the bodies alone."""

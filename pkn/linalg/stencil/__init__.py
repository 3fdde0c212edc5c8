"""Matrix-free operators on tensor grids."""

"""Small models, and the quadrature rules, error bounds and functions of A computed from them. No MPI, no grids."""

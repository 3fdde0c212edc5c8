"""From a recurrence to answers: quadrature rules, error bounds and functions of A. Knows nothing of MPI or grids."""

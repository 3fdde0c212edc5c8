"""Distributed operators, pencils, blocks of vectors and solvers."""

"""Solves with a real positive definite sparse matrix such as A + qM."""

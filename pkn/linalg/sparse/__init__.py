"""Operators that are given by their entries or by their products, and mass matrices."""

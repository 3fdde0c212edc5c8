"""Distributed symmetric operators, and the blocks of vectors that they act on."""

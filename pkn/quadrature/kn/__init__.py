"""Kreĭn-Nudelman end conditions for the string: the paper's dampers, and pkn's extrapolated tail."""

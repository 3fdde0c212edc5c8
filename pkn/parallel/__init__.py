"""Ranks: starting MPI, collective calls, boxes and halos."""

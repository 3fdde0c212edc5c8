"""Ranks and threads: starting MPI, collective calls, row ownership, memory limits, signals and timers."""

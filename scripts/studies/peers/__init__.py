"""The part `peers` of scripts/benchmark.py: whole jobs, each beside the fastest other code that was found to do it,
or beside an earlier release or another job of pkn's.

Each peer has the cheapest mesh and settings found that come within about 1% of pkn at most values.
"""

"""Measurements behind scripts/benchmark.py. Not installed."""

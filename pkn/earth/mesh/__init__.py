"""Designing a grid for a survey, and laying the earth on it."""

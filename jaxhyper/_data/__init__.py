"""Approximants from tables, scattered points and coefficients."""

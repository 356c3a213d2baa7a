"""The ways to build an approximant."""

"""Low-rank approximation of plain matrices."""

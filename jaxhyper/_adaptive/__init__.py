"""`approximate`: a cross approximation that finds its own ranks and degrees."""

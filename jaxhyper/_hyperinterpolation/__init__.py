"""Series of a fixed degree, by quadrature."""

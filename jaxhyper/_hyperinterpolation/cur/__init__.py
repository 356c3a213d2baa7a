"""A series of fixed degree from a CUR decomposition of its coefficient matrix A.

A is never formed. A pass over the samples gives its products with a few vectors on each side
(`passes`). The frequencies come from the paper's shells (`shells`), from pivoting on a sketch
(`pivoted`) or from the user. `assembly` makes g of them, and `tangents` its derivatives.

Inside, A holds the coefficients of real lines (see `_basis/frequencies.py`). The components of a
vector value form a last axis, and count as further columns.
"""

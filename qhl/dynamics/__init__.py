"""Propagation and its derivatives.

A mixed state is its real vector of Pauli expectations. Every operation, whether a rotation, a
decay or a measurement, applies one 2×2 matrix to some pairs of rows and one factor to some single
rows. So the kernels know no physics: it is all in `tables`, `channels` and `schedule`.
"""

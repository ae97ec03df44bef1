"""Lattice operators that are convolutions, applied by FFT without a matrix."""

"""Argument checks, collective errors, progress, and Numba's settings and vectors."""

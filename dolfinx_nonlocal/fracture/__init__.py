"""Bonds that soften and break, and their forces, without a matrix."""

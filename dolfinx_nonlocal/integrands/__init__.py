"""Integrands of two points, from UFL to sums over bonds."""

"""Fits a rule to a kernel that is written into the integrand."""

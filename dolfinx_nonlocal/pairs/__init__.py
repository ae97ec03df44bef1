"""Double integrals over all pairs of cells."""

"""One lattice of outer points for the whole mesh: sampling a space on it, and stencils."""

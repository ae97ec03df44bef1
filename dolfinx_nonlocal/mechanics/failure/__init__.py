"""A failure load from a coarse mesh, with its error."""

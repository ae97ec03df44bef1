"""A body that breaks through a sequence of equilibria."""

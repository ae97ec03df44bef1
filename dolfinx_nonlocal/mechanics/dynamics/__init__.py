"""A body that moves and breaks in time."""

"""Contact of a body with rigid obstacles, and with itself."""

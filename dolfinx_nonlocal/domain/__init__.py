"""Meshes split into Ω and a collar, and the constraint on the collar."""

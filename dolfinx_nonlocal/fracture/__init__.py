"""Bonds that break: their states, and their forces."""

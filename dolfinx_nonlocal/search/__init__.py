"""Cells, the halo, boxes and point location."""

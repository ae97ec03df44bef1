"""What a bond does beyond its elastic range, in plain NumPy."""

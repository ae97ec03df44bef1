"""One reader for each mesh format. Each returns a `RawMesh`."""

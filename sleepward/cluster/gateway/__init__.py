"""HTTP on any worker: it forwards each request to the owners, and merges their answers."""

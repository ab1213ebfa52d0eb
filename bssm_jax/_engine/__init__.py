"""One run on a flat vector: descend, then examine, until the second finds nothing."""

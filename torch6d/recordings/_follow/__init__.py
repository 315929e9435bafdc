"""``torch6d follow``: a stream of paths, tracked as it comes."""

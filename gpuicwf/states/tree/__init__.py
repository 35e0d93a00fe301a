"""States as a tree of slices, and operators on them."""

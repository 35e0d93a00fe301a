"""The full grid, on which small systems are checked."""

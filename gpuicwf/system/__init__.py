"""Particles, grids, operators and drives: a problem's description, held on the host."""

"""Checkpoints: their format, and the digests by which a run is known again."""

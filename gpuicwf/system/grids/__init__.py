"""The points on which a particle lives."""

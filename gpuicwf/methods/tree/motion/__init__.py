"""The tree in time: projector splitting, with ranks and steps that adapt."""

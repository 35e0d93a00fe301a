"""The ways to hold a wavefunction, behind the one interface `States`."""

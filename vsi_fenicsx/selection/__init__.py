"""Choosing terms. NumPy and SciPy only: no DOLFINx, no MPI."""

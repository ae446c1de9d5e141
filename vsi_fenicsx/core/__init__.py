"""Errors, MPI helpers, progress, atomic files and the form cache: nothing about PDEs."""

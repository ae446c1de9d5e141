"""Fit simulated trajectories to the data, to mend a regression's numbers and its terms."""

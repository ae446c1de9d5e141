"""From snapshots to the columns of the regression system."""

"""What the instrument did to the true field, and the spline fit to its samples."""

"""Results as text, LaTeX, plots and HTML."""

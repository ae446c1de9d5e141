"""Equations, what is known of them beforehand, diagnostics, and the result with its file."""

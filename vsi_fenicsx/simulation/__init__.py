"""Time stepping of any set of terms."""

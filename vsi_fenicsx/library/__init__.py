"""What a term is, and how libraries of terms are found and loaded."""

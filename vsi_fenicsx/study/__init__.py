"""Several experiments or several models: replicates, conditions, laws across them, and rivals."""

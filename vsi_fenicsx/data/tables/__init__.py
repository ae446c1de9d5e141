"""Tables: from rows of text, to columns of numbers, to experiments."""

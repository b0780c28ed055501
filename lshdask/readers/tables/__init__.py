"""What formats share: which column or array of a table holds the vectors, and which the keys."""

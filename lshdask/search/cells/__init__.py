"""`scan` for each row's k nearest: compare a query with the rows of the cells that lie near it."""

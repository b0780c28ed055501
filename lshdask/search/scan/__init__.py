"""`scan`: a vote over bit slices picks the candidates (docs/methods.md)."""

"""A module for each format. `detection` tells which one a file is in."""

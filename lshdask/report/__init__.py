"""A result for people to read: in words, in plots, and as a page."""

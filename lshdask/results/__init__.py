"""From sums and pairs to tables and files, and what changed between two of them."""

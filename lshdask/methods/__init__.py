"""Ways to count. Each picks rows with a known probability p, and weighs them by 1 / p."""

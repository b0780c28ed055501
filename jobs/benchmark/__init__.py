"""Benchmarks. Each suite prints a Markdown table; `python -m jobs.benchmark --help` lists them."""

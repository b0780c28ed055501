"""Programs built on lshdask: the nightly job, the benchmarks and the paper's experiments."""

"""All that knows Dask: the cluster, the plan, the fan-out, checkpoints and the audit."""

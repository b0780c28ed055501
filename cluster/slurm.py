"""Run a command on a Dask cluster of SLURM jobs, from a folder that the nodes share.

    python cluster/slurm.py --jobs 8 -- lshdask score vocab.zarr --angle 60 -o density.parquet

The command gets `--scheduler ADDRESS` added. The cluster speaks TLS with keys made for this run,
so other users of the nodes cannot send it work. It needs `pip install 'lshdask[slurm]'`.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from dask_jobqueue import SLURMCluster
from distributed.security import Security


async def _submitted(cluster: SLURMCluster) -> None:
    await cluster


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--jobs", type=int, default=4)
    parser.add_argument("--cores", type=int, default=8, help="for each job")
    parser.add_argument("--memory", default="16GiB", help="for each job")
    parser.add_argument("--walltime", default="04:00:00")
    parser.add_argument("--queue")
    parser.add_argument("--account")
    parser.add_argument("--host", help="the address on which the nodes reach this machine")
    parser.add_argument("--show", action="store_true", help="print the job script and stop")
    parser.add_argument("command", nargs="*")
    args = parser.parse_args(argv)
    if not args.command and not args.show:
        parser.error("give a command after --, or --show")

    security = Security.temporary()
    listen = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        tempfile.TemporaryDirectory() as keys,
        SLURMCluster(
            job_name="lshdask",
            cores=args.cores,
            processes=1,  # the kernels release the GIL, and threads share a shard
            memory=args.memory,
            walltime=args.walltime,
            queue=args.queue,
            account=args.account,
            security=security,
            shared_temp_directory=Path.cwd(),  # where the workers find their keys
            scheduler_options=listen | {"host": "127.0.0.1" if args.show else args.host},
        ) as cluster,
    ):
        if args.show:
            print(cluster.job_script())
            return 0
        # Jobs may wait long in the queue.
        env = {"DASK_LSHDASK__WORKER_TIMEOUT": "365 days"} | dict(os.environ)
        for name in ("ca_file", "client_cert", "client_key"):
            path = Path(keys, name)
            path.write_text(getattr(security, f"tls_{name}"))
            setting = name.replace("client_", "client__").upper()
            env[f"DASK_DISTRIBUTED__COMM__TLS__{setting}"] = str(path)
        cluster.scale(jobs=args.jobs)
        cluster.sync(_submitted, cluster)  # so that a job that sbatch refuses is not waited for
        return subprocess.call([*args.command, "--scheduler", cluster.scheduler_address], env=env)


if __name__ == "__main__":
    sys.exit(main())

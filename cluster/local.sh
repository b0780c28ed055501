#!/usr/bin/env bash
# Start a Dask scheduler and worker processes on this machine, on loopback. Ctrl-C stops them.
#
#     cluster/local.sh [WORKERS [MEMORY_PER_WORKER [PORT]]]
#
# The cluster speaks TLS with keys made for this run, so other users of the machine cannot send it
# work. The script prints an `export` line that names the keys. Run that line, and then:
#
#     lshdask score vocab.zarr --angle 60 -o density.parquet --scheduler tls://127.0.0.1:8786
set -euo pipefail
workers=${1:-$(getconf _NPROCESSORS_ONLN)}
memory=${2:-auto}
port=${3:-8786}

keys=$(mktemp -d)  # which only this user can enter
trap 'rm -r "$keys"; kill $(jobs -p) 2>/dev/null; wait' EXIT
trap 'exit 0' INT TERM
python3 - "$keys" <<'PYTHON'
import sys
from lshdask.runtime.cluster import private_settings, write_settings
write_settings(private_settings(), sys.argv[1])
PYTHON
export DASK_CONFIG=$keys
printf 'export DASK_CONFIG=%q\n' "$keys"

listen=(--protocol tls --host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0)
dask scheduler --port "$port" "${listen[@]}" &
scheduler=$!
dask worker "tls://127.0.0.1:$port" --nworkers "$workers" --nthreads 1 --memory-limit "$memory" \
    --death-timeout 60 "${listen[@]}" &
wait "$scheduler"

#!/usr/bin/env bash
# Start a Dask scheduler and worker processes on this machine, on loopback. Ctrl-C stops them.
#
#     cluster/local.sh [WORKERS [MEMORY_PER_WORKER [PORT]]]
#     lshdask score vocab.zarr --angle 60 -o density.parquet --scheduler tcp://127.0.0.1:8786
set -euo pipefail
workers=${1:-$(getconf _NPROCESSORS_ONLN)}
memory=${2:-auto}
port=${3:-8786}

trap 'kill $(jobs -p) 2>/dev/null; wait' EXIT
trap 'exit 0' INT TERM
listen=(--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0)
dask scheduler --port "$port" "${listen[@]}" &
scheduler=$!
dask worker "tcp://127.0.0.1:$port" --nworkers "$workers" --nthreads 1 --memory-limit "$memory" \
    --death-timeout 60 "${listen[@]}" &
wait "$scheduler"

#!/bin/bash
# Run `dscen extract` with a Dask scheduler on this host and workers on others:
#
#   deploy/hosts/extract.sh INTERFACE HOST[,HOST...] SOURCE -o OUT [flags of extract]
#
# Every host needs ssh without a prompt, dscen at the same path, and SOURCE at the same path or URL.
# "localhost" is started without ssh. Settings, from the environment:
#   DSCEN_WORKERS       single-threaded workers on each host (default: one for each core)
#   DSCEN_MEMORY_LIMIT  for each worker, such as 2GiB (default: its core's share)
#   DSCEN_PROTOCOL      tcp (default), or tls with certificates in each host's Dask configuration
set -euo pipefail

if (($# < 3)); then
    echo "usage: $0 INTERFACE HOST[,HOST...] SOURCE -o OUT [flags of dscen extract]" >&2
    exit 2
fi
interface=$1
IFS=, read -ra hosts <<<"$2"
shift 2
dask=$(command -v dask)
scratch=$(mktemp -d)
started=()

finish() {
    kill "${started[@]}" 2>/dev/null || true
    wait
    rm -rf "$scratch"
}
trap finish EXIT
trap 'exit 143' TERM
trap 'exit 130' INT

# Without an address, Dask's HTTP servers would listen on every interface.
network=(--interface "$interface" --protocol "${DSCEN_PROTOCOL:-tcp}")
network+=(--no-dashboard --dashboard-address 127.0.0.1:0)
"$dask" scheduler "${network[@]}" --port 0 --scheduler-file "$scratch/scheduler.json" &
started+=($!)
until address=$(grep -soE '(tcp|tls)://[^"]+' "$scratch/scheduler.json"); do
    if ! kill -0 "${started[0]}" 2>/dev/null; then
        echo "error: the scheduler did not start. Is $interface an interface of this host?" >&2
        exit 2
    fi
    sleep 0.2
done

# Workers on other hosts end with the scheduler, or when they have not reached it for a minute.
# They keep freed memory for their next chunk; see docs/cluster.md.
worker=(env MALLOC_TRIM_THRESHOLD_=67108864 MALLOC_MMAP_THRESHOLD_=33554432)
worker+=("$dask" worker "$address" "${network[@]}" --nthreads 1 --nworkers "${DSCEN_WORKERS:--1}")
worker+=(--memory-limit "${DSCEN_MEMORY_LIMIT:-auto}" --death-timeout 60)
for host in "${hosts[@]}"; do
    if [[ $host == localhost ]]; then
        "${worker[@]}" >&2 &
    else
        ssh -n -o BatchMode=yes -- "$host" "$(printf '%q ' "${worker[@]}")" >&2 &
    fi
    started+=($!)
done

export DASK_DSCEN__WORKER_TIMEOUT=${DASK_DSCEN__WORKER_TIMEOUT:-2m}
dscen extract --scheduler "$address" "$@" &
started+=($!)
wait $!

#!/bin/bash
# Run `dscen extract` on a Dask cluster inside one SLURM job. From the clone's root:
#
#   sbatch --ntasks=66 deploy/slurm/extract.sbatch INTERFACE SOURCE -o OUT [flags of extract]
#
# The first task leaves its processors and memory to the client, which runs in this script. The
# second is the scheduler, and the others are workers. Near the time limit, and if the cluster fails
# or never starts, the job requeues and resumes from its checkpoint.
#
#SBATCH --job-name=dscen
#SBATCH --ntasks=4
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=2G
#SBATCH --time=01:00:00
#SBATCH --requeue
#SBATCH --no-kill
#SBATCH --signal=B:USR1@120
#SBATCH --open-mode=append
set -uo pipefail

interface=${1:?name the network interface for Dask, such as ib0, and then the arguments of extract}
shift
# SLURM runs a copy of this script, so it cannot find its neighbour by its own path.
recipe=${DSCEN_RECIPE:-$SLURM_SUBMIT_DIR/deploy/slurm}
work=${DSCEN_WORK:-$SLURM_SUBMIT_DIR/dscen-$SLURM_JOB_ID}
most_restarts=${DSCEN_MOST_RESTARTS:-10}
restarts=${SLURM_RESTART_COUNT:-0}
# A killed attempt leaves its scheduler file behind, so each has its own.
scheduler_file=$work/scheduler-$SLURM_JOB_ID-$restarts.json

if [[ ! -f $recipe/start_cluster.py ]]; then
    echo "error: $recipe has no start_cluster.py. Set DSCEN_RECIPE to its folder." >&2
    exit 2
fi
if ((SLURM_NTASKS < 3)); then
    echo "error: the client, the scheduler and a worker need a task each. Raise --ntasks." >&2
    exit 2
fi
mkdir -p "$work" || exit 2
export DASK_DSCEN__WORKER_TIMEOUT=${DASK_DSCEN__WORKER_TIMEOUT:-5m}
export DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT=${DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT:-2m}
# Workers keep freed memory for their next chunk; see docs/cluster.md.
export MALLOC_TRIM_THRESHOLD_=67108864 MALLOC_MMAP_THRESHOLD_=33554432

# The step outlives a lost task or node: Dask gives that work to the other workers.
# In SLURM 22.05 and 23.02, srun does not take the processors of a task from sbatch.
srun --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" --kill-on-bad-exit=0 --wait=0 --no-kill \
    python "$recipe/start_cluster.py" "$interface" "$scheduler_file" &
cluster=$!
dscen extract --scheduler-file "$scheduler_file" --checkpoint "$work/checkpoint" "$@" &
client=$!

trap 'kill -TERM "$client"' USR1
# SLURM sends TERM to cancel a job or to preempt it, and then decides itself whether to requeue.
trap 'most_restarts=0; kill -TERM "$client"' TERM
# A trapped signal ends `wait` before the client has saved its checkpoint.
while kill -0 "$client" 2>/dev/null; do
    wait "$client"
done
wait "$client"
status=$?
kill -TERM "$cluster" 2>/dev/null
wait "$cluster"
rm -f "$scheduler_file"

# 0 and 3 wrote a result, and 2 is bad input, which another attempt would not mend.
if [[ $status != [023] ]] && ((restarts < most_restarts)); then
    echo "dscen stopped with status $status; requeueing job $SLURM_JOB_ID." >&2
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"

#!/bin/bash
# Try extract.sbatch on a throwaway one-node SLURM: interrupt the job in its moment pass, and check
# that it requeues, resumes, and writes the scenarios of an unbroken run. Then try sketches.sh.
#
# It needs root, dscen with the extra "slurm" on PATH, and Debian's slurmctld, slurmd, slurm-client,
# munge and iproute2. All of it runs in a network namespace of its own, which has only loopback.
set -euo pipefail

if [[ ${1:-} != inside ]]; then
    exec unshare --net --uts "$0" inside
fi
ip link set lo up
# Without a second address, the resolver finds no usable one even for localhost.
ip address add 127.0.0.2/8 dev lo
hostname localhost

DSCEN_RECIPE=$(dirname "$(realpath "$0")")
scratch=$(mktemp -d)
export DSCEN_RECIPE SLURM_CONF=$scratch/slurm.conf
daemons=()
finish() {
    scancel --name=dscen || true
    sleep 2
    kill "${daemons[@]}" || true
    wait
    rm -rf "$scratch"
}
trap finish EXIT
cd "$scratch"
mkdir state spool

cat >slurm.conf <<CONF
ClusterName=rehearsal
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$scratch/munge.socket,cred_expire=10
StateSaveLocation=$scratch/state
SlurmdSpoolDir=$scratch/spool
SlurmctldPidFile=$scratch/slurmctld.pid
SlurmdPidFile=$scratch/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=sched_interval=2
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4 RealMemory=8192
PartitionName=all Nodes=localhost Default=YES State=UP
CONF
mungekey --create --keyfile="$scratch/munge.key"
munged --foreground --force --key-file="$scratch/munge.key" --socket="$scratch/munge.socket" \
    --pid-file="$scratch/munge.pid" --seed-file="$scratch/munge.seed" 2>munged.log &
daemons+=($!)

until_true() {
    local deadline=$((SECONDS + 200))
    until "$@"; do
        if ((SECONDS > deadline)); then
            tail -n 20 ./*.log ./*.out >&2
            echo "error: gave up waiting for: $*" >&2
            exit 1
        fi
        sleep 0.1
    done
}
has_ended() {
    [[ -z $(squeue --noheader --jobs="$job") ]]
}

until_true test -S munge.socket
slurmctld -D >slurmctld.log 2>&1 &
daemons+=($!)
slurmd -D >slurmd.log 2>&1 &
daemons+=($!)

dscen generate panel.zarr --rows 4000000 --dim 20
dscen extract panel.zarr -o unbroken.csv
job=$(sbatch --parsable "$DSCEN_RECIPE/extract.sbatch" lo panel.zarr -o resumed.csv --json)
until_true test -f "dscen-$job/checkpoint/pass-00001.npz"
# The signal that SLURM sends two minutes before the time limit.
scancel --batch --signal=USR1 "$job"
until_true has_ended

cat "slurm-$job.out"
scontrol show job "$job" | grep -o 'JobState=COMPLETED'
scontrol show job "$job" | grep -o 'Restarts=1'
grep -o '"resumed": true' "slurm-$job.out"
cmp unbroken.csv resumed.csv
echo "The requeued job wrote the scenarios of an unbroken run."

for seed in 1 2 3; do
    dscen generate "batch $seed.zarr" --rows 200000 --dim 5 --seed "$seed"
    dscen sketch "batch $seed.zarr" --order 2 -o "own-$seed.parquet"
done
dscen merge own-{1,2,3}.parquet -o own.parquet
job=$("$DSCEN_RECIPE/sketches.sh" merged.parquet batch*.zarr -- --order 2)
until_true has_ended

cat "slurm-$job.out"
scontrol show job "$job" | grep -o 'JobState=COMPLETED'
python -c 'import dscen, sys
own, merged = (dscen.load(name).to_pandas() for name in ("own.parquet", "merged.parquet"))
sys.exit(not own.equals(merged))'
echo "The job array wrote the sketch of a run by hand."

#!/bin/bash
# Sketch each source in a task of a job array, and merge the sketches once all are done. It needs
# no Dask scheduler, and no network between the nodes: only a folder that they share.
#
#   deploy/slurm/sketches.sh OUT SOURCE... [-- flags of sketch]
#
# It prints the id of the merge job. SBATCH_TIMELIMIT, SBATCH_PARTITION and the like apply to both
# jobs. A task that is requeued resumes from its checkpoint. If one fails, nothing is merged.
# --size, --seed and --overwrite apply to the merge too.
#
# SLURM refuses an array of more tasks than its MaxArraySize, 1001 by default, or than your limit
# of jobs. So the array has at most DSCEN_MOST_TASKS tasks (default: 1000), which share the sources.
set -euo pipefail

case ${1:-} in
--task)
    work=$2
    mapfile -d '' sources <"$work/sources"
    mapfile -d '' flags <"$work/flags"
    for ((number = SLURM_ARRAY_TASK_ID; number < ${#sources[@]}; number += $3)); do
        part=$work/part-$number
        dscen sketch "${flags[@]}" --checkpoint "$part.checkpoint" -o "$part.parquet" \
            -- "${sources[number]}"
    done
    exit
    ;;
--merge)
    work=$2
    mapfile -d '' sources <"$work/sources"
    # By number, so that the result's rows count through the sources in the order given.
    parts=()
    for number in "${!sources[@]}"; do
        parts+=("$work/part-$number.parquet")
    done
    exec dscen merge -o "$3" "${@:4}" -- "${parts[@]}"
    ;;
esac

output=${1:?name the merged sketch, such as all.parquet, and then the sources}
shift
sources=()
while (($#)) && [[ $1 != -- ]]; do
    sources+=("$1")
    shift
done
if ((${#sources[@]} == 0)); then
    echo "error: name at least one source after the output." >&2
    exit 2
fi
work=$(mktemp -d "${DSCEN_WORK:-$PWD}/dscen-sketches-XXXXXX")
printf '%s\0' "${sources[@]}" >"$work/sources"
: >"$work/flags"
flags=("${@:2}")
merge_flags=()
for number in "${!flags[@]}"; do
    printf '%s\0' "${flags[number]}" >>"$work/flags"
    case ${flags[number]} in
    --size | --seed) merge_flags+=("${flags[@]:number:2}") ;;
    --size=* | --seed=* | --overwrite) merge_flags+=("${flags[number]}") ;;
    esac
done
n_tasks=${DSCEN_MOST_TASKS:-1000}
n_tasks=$((${#sources[@]} < n_tasks ? ${#sources[@]} : n_tasks))

common=(--parsable --job-name=dscen --ntasks=1 --mem="${DSCEN_MEMORY:-2G}" --requeue)
array=$(sbatch "${common[@]}" --array="0-$((n_tasks - 1))" "$0" --task "$work" "$n_tasks")
sbatch "${common[@]}" --dependency="afterok:${array%%;*}" --kill-on-invalid-dep=yes \
    "$0" --merge "$work" "$output" "${merge_flags[@]}"

#!/bin/bash
# Sketch each source in a task of a job array, and merge the sketches once all are done. It needs
# no Dask scheduler, and no network between the nodes: only a folder that they share.
#
#   deploy/slurm/sketches.sh OUT SOURCE... [-- flags of sketch]
#
# It prints the id of the merge job. SBATCH_TIMELIMIT, SBATCH_PARTITION and the like apply to both
# jobs. A task that is requeued resumes from its checkpoint. If one fails, nothing is merged.
set -euo pipefail

case ${1:-} in
--task)
    work=$2
    mapfile -d '' sources <"$work/sources"
    mapfile -d '' flags <"$work/flags"
    part=$work/part-$SLURM_ARRAY_TASK_ID
    exec dscen sketch "${flags[@]}" --checkpoint "$part.checkpoint" -o "$part.parquet" \
        -- "${sources[SLURM_ARRAY_TASK_ID]}"
    ;;
--merge)
    work=$2
    mapfile -d '' sources <"$work/sources"
    # By number, so that the result's rows count through the sources in the order given.
    parts=()
    for number in "${!sources[@]}"; do
        parts+=("$work/part-$number.parquet")
    done
    exec dscen merge -o "$3" -- "${parts[@]}"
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
if (($# > 1)); then
    printf '%s\0' "${@:2}" >"$work/flags"
fi

common=(--parsable --job-name=dscen --ntasks=1 --mem="${DSCEN_MEMORY:-2G}" --requeue)
array=$(sbatch "${common[@]}" --array="0-$((${#sources[@]} - 1))" "$0" --task "$work")
sbatch "${common[@]}" --dependency="afterok:${array%%;*}" --kill-on-invalid-dep=yes \
    "$0" --merge "$work" "$output"

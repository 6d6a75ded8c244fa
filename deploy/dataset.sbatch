#!/usr/bin/env bash
# A dataset on a Slurm array, with no Ray and no service. See docs/deployment.md.
#
#     sbatch deploy/dataset.sbatch inverse /data/z/ -o /data/C/ --outputs C
#
# Submit it again after a failure or a time limit: finished parts are skipped.
#SBATCH --job-name=invgft
#SBATCH --array=0-15
#SBATCH --cpus-per-task=8
#SBATCH --mem=4G
#SBATCH --time=01:00:00
#SBATCH --requeue
set -euo pipefail

# The tasks of the array share the whole dataset, whatever their numbers. To give each task the
# shard of its own number instead, as when repeating some with `--array=3,7`, set SHARDS.
if [[ -n ${SHARDS:-} ]]; then
  shard=$SLURM_ARRAY_TASK_ID/$SHARDS
else
  first=$SLURM_ARRAY_TASK_MIN step=${SLURM_ARRAY_TASK_STEP:-1} count=$SLURM_ARRAY_TASK_COUNT
  if (( first + (count - 1) * step != SLURM_ARRAY_TASK_MAX )); then
    echo "Error: The array has gaps. Pass a range such as --array=0-99, or set SHARDS." >&2
    exit 2
  fi
  shard=$(( (SLURM_ARRAY_TASK_ID - first) / step ))/$count
fi

# The first task on each kind of processor compiles. With a shared home folder, the others wait.
invgft compile
exec invgft "$@" --shard "$shard" --threads "$SLURM_CPUS_PER_TASK"

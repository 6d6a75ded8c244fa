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

# The size of the whole array. Slurm's own count would change with `--array=3`, to repeat one task.
shards=${SHARDS:-16}

# The first task on each kind of processor compiles. With a shared home folder, the others wait.
invgft compile
exec invgft "$@" --shard "$SLURM_ARRAY_TASK_ID/$shards" --threads "$SLURM_CPUS_PER_TASK"

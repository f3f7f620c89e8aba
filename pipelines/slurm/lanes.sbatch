#!/bin/sh
# The remote lanes of cluster.toml, with rpstream on the path and the keys on a shared file system:
#     sbatch pipelines/slurm/lanes.sbatch tcp://DAEMON_HOST:6000 keys/lane
#SBATCH --array=1-4
#SBATCH --cpus-per-task=1
#SBATCH --mem=3G
#SBATCH --output=lane-%a.log
# A lane keeps no state, so it can start again anywhere.
#SBATCH --requeue
exec rpstream lane "$1" --number "$SLURM_ARRAY_TASK_ID" --keys "$2"

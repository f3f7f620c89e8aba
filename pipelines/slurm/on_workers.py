"""Run an rpstream command on Dask workers that Slurm starts. It needs dask-jobqueue.

python pipelines/slurm/on_workers.py HOST JOBS replay STRAIN... --factors factors.h5 --stretch 2048 -o triggers.h5

HOST is this machine's address within the cluster.
"""

import subprocess
import sys

from dask_jobqueue import SLURMCluster

if __name__ == "__main__":
    host, jobs, *arguments = sys.argv[1:]
    scheduler = {"host": host, "dashboard_address": "127.0.0.1:0"}
    with SLURMCluster(cores=1, memory="4 GB", walltime="12:00:00", scheduler_options=scheduler) as cluster:
        cluster.scale(jobs=int(jobs))
        command = [sys.executable, "-m", "rpstream", *arguments, "--scheduler", cluster.scheduler_address]
        sys.exit(subprocess.run(command).returncode)

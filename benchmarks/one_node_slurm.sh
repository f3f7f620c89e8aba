#!/bin/bash
# Runs pipelines/slurm under a real Slurm of one node, in a network namespace that has only loopback.
# It needs root, Debian's slurm-wlm and munge, and rpstream and dask-jobqueue in the Python on the path.
set -euo pipefail
[ "${1-}" = inside ] || exec unshare --net --pid --fork --mount-proc bash "$0" inside
ip link set lo up
ip address add 127.0.0.2/8 dev lo # Name lookups give no IPv4 address to a host that has only 127.0.0.1.
shipped=$(cd "$(dirname "$0")/../pipelines/slurm" && pwd)
cd "$(mktemp -d)"
trap 'rm -rf "$PWD"' EXIT
chmod 755 .

export SLURM_CONF=$PWD/slurm.conf
cat >slurm.conf <<END
ClusterName=one
SlurmctldHost=$(hostname -s)(127.0.0.1)
AuthInfo=socket=$PWD/munge.socket
StateSaveLocation=$PWD/state
SlurmdSpoolDir=$PWD/spool
SlurmctldPidFile=$PWD/slurmctld.pid
SlurmdPidFile=$PWD/slurmd.pid
SlurmctldLogFile=$PWD/slurmctld.log
SlurmdLogFile=$PWD/slurmd.log
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
NodeName=$(hostname -s) NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=all Nodes=ALL Default=YES
END
mungekey --create --keyfile "$PWD/munge.key"
munged --force --key-file "$PWD/munge.key" --socket "$PWD/munge.socket" --pid-file "$PWD/munge.pid" \
    --log-file "$PWD/munge.log" --seed-file "$PWD/munge.seed"
slurmctld
slurmd

rpstream bank --mass1 20 50 --mass2 20 50 --spin 0.3 -o bank.hdf
python "$shipped/on_workers.py" 127.0.0.1 2 factorize bank.hdf --psd aLIGOZeroDetHighPower -o factors.h5
python "$shipped/on_workers.py" 127.0.0.1 2 replay --simulate 600 --inject 300,36,29,18 --factors factors.h5 \
    --stretch 128 | grep 'events: 1'

rpstream keys keys --client lane
rpstream play --simulate 30 --inject 20,36,29,18 --frames frames --now &
cat >pipeline.toml <<END
factors = "factors.h5"
lanes = 2
source = { frames = "frames", channel = "H1:GDS-CALIB_STRAIN" }
refresher.psd = "aLIGOZeroDetHighPower"
remote = { lanes = 2, listen = "tcp://127.0.0.1:6000", wait = 120 }
output.keys = "keys/server"
END
sbatch --array=1-2 "$shipped/lanes.sbatch" tcp://127.0.0.1:6000 keys/lane
rpstream run pipeline.toml --json >messages &
timeout 150 sh -c 'until grep -q "\"type\": \"event\"" messages; do sleep 1; done'
if grep -q '"blind": \[{' messages; then exit 1; fi
echo "Slurm ran the Dask workers and both lanes, and each search found its merger"

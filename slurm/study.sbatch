#!/usr/bin/env bash
# Runs a study by hand, without `rarehpc submit`:
#     sbatch study.sbatch job.toml [flags of rarehpc run]
# With kind = "slurm" this job holds only the driver. With kind = "local", raise --cpus-per-task to the
# number of workers. With launcher = "srun", set --ntasks to the number of workers (times their ranks), and add
# --threads-per-core=1 and --no-kill.
#SBATCH --job-name=rarehpc
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=1
#SBATCH --time=04:00:00
#SBATCH --output=rarehpc-%j.log
#SBATCH --open-mode=append
# Two minutes before the time limit, the driver saves its work and requeues this job.
#SBATCH --signal=B:USR1@120
#SBATCH --requeue

# Load modules and activate the environment here, unless the shell that calls sbatch has done so.

# exec, so that SLURM's signals reach rarehpc and not this shell.
exec rarehpc run "$@"

#!/usr/bin/env bash
# Run the tests marked `slurm` with the Python $1; further arguments go to pytest.
# They mostly wait, so CLUSTERS test clusters share them out. Give CLUSTERS=1 to follow them as they run.
set -euo pipefail
cd "$(dirname "$0")/.."
python=$(realpath --no-symlinks "$1")
files=$(grep -rl --include='test_*.py' mark.slurm tests | sort | xargs)  # collecting the rest takes long
pytest=("$python" -m pytest -m slurm -p no:cacheprovider -o "testpaths=$files" "${@:2}")
clusters=${CLUSTERS:-3}

scripts/apt-install.sh slurmctld slurmd slurm-client munge iproute2 openmpi-bin libpmix-dev
if ! slurm/three-nodes.sh --check 2>/dev/null; then
    echo "Three nodes need root and namespaces, which are not to be had here. Falling back on ONE node, as" \
        "$(id -un); the tests that need more are skipped." >&2
    exec slurm/local-cluster.sh with "${pytest[@]}"
fi

"$python" -m compileall -q rarehpc  # the user cannot write here
on_cluster=(slurm/three-nodes.sh --show "$("$python" -c 'import sys; print(sys.base_prefix)')")
venv=$(dirname "$(dirname "$python")")
[[ $venv == "$PWD"/* ]] || on_cluster+=(--show "$venv")
[[ $clusters -gt 1 ]] || exec "${on_cluster[@]}" "${pytest[@]}"

logs=$(mktemp -d)
trap 'rm -rf "$logs"' EXIT
runs=()
for part in $(seq "$clusters"); do
    "${on_cluster[@]}" "${pytest[@]}" --part "$part/$clusters" &>"$logs/$part" &
    runs+=($!)
done
statuses=
for part in $(seq "$clusters"); do
    wait "${runs[part - 1]}" && statuses+=" 0" || statuses+=" $?"
    cat "$logs/$part"
done
# pytest's 5 says that a part had no test, as when -k picks a few.
[[ $statuses =~ ^( [05])+$ && $statuses == *0* ]]

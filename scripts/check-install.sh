#!/usr/bin/env bash
# Install from a built wheel and from a git URL, without DOLFINx, and run studies outside the checkout.
set -euo pipefail
unset PYTHONDONTWRITEBYTECODE  # or each command would compile every library again
checkout=$(cd "$(dirname "$0")/.." && pwd)
uv=$checkout/.venv/bin/uv
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

check() {
    local name=$1 python=$2 source=$3
    "$uv" venv --quiet --python "$python" "$name"
    "$uv" pip install --quiet --python "$name" --constraint "$checkout/requirements.lock" "$source"
    "$name/bin/rarehpc" init formula --folder "$name-starter"
    "$name/bin/rarehpc" run "$name-starter/job.toml" --store "$name.zarr" --set repetitions=2
    "$name/bin/rarehpc" report "$name.zarr"
    "$name/bin/rarehpc" submit demo --dry-run --set cluster.profile=shared-nodes >/dev/null
    if "$name/bin/rarehpc" run demo --set problem.backend=dolfinx 2>refusal; then
        exit 1
    fi
    grep "DOLFINx is not installed" refusal
}

"$uv" build --quiet --python "$checkout/.venv/bin/python" --out-dir dist "$checkout"
check wheel "$("$checkout/scripts/find-python.sh" 3.11 3.12 3.13)" dist/*.whl
# On one worker, since each would compile the solver.
wheel/bin/rarehpc run demo --store demo.zarr --workers 1 --set repetitions=2 --set method.samples=500
check git "$("$checkout/scripts/find-python.sh")" "git+file://$checkout"

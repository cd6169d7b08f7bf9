#!/usr/bin/env bash
# Create the environment in the folder $1 at the locked versions. PYTHON overrides the interpreter.
set -euo pipefail
cd "$(dirname "$0")/.."
venv=$1
python=${PYTHON:-$(scripts/find-python.sh)}

"$python" -m venv --clear "$venv"
"$venv/bin/python" -m pip install --quiet --disable-pip-version-check "uv>=0.9,<1" "pip>=25.1"  # for --group

extras=dev,copulas,excel,umbridge
if "$python" scripts/has_dolfinx_wheel.py; then
    extras=$extras,dolfinx
else
    echo "DOLFINx has no wheel for this Python and platform; only backend=\"native\" will work." >&2
fi

# uv takes seconds where pip takes minutes, but only pip reads a site's pip.conf.
arguments=(--quiet --constraint requirements.lock --editable ".[$extras]" --group simulators)
"$venv/bin/uv" pip install --python "$venv/bin/python" --compile-bytecode "${arguments[@]}" ||
    "$venv/bin/python" -m pip install "${arguments[@]}"

"$venv/bin/python" -c "import openseespy.opensees" 2>/dev/null ||
    echo "OpenSeesPy cannot be imported, so its starter will not run. It needs Python 3.12 or newer on x86_64," \
        "and Debian's libblas3 and liblapack3." >&2

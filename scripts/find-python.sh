#!/usr/bin/env bash
# Print the path of the best Python here: 3.12+ if there is one, since the DOLFINx wheel needs it, else 3.11.
# Arguments, such as 3.11, name the versions to look for instead.
set -u
[[ $# -gt 0 ]] || set -- 3.13 3.12 3.14 3.11
pyenv_root=${PYENV_ROOT:-$(pyenv root 2>/dev/null || echo "$HOME/.pyenv")}

for version in "$@"; do
    for candidate in "python$version" python3 "$pyenv_root"/versions/"$version".*/bin/python; do
        # Run it: a pyenv shim exists even for versions that are not enabled.
        "$candidate" -c "
import ensurepip, sys
assert '%d.%d' % sys.version_info[:2] == '$version'
print(sys.executable)" 2>/dev/null && exit 0
    done
done
echo "No Python of version $* with the venv module was found. Install one, or name it: make PYTHON=/path/to/python" >&2
exit 1

#!/usr/bin/env bash
# Install those of the named Debian packages that are missing. That takes root.
set -euo pipefail
missing=()
for package in "$@"; do
    [[ $(dpkg-query --show --showformat='${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
done
[[ ${#missing[@]} -gt 0 ]] || exit 0
if [[ $(id -u) != 0 ]]; then
    echo "Packages are missing. Run: sudo apt-get install ${missing[*]}" >&2
    exit 1
fi

# `update` cannot wait for another apt's lock, as `install` can.
for _ in $(seq 30); do
    apt-get update -qq && break
    sleep 5
done
DEBIAN_FRONTEND=noninteractive apt-get -o DPkg::Lock::Timeout=600 install -qq --yes --no-install-recommends \
    "${missing[@]}" >/dev/null

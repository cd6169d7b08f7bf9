"""Exit with status 0 if the `dolfinx` extra has a wheel for this interpreter and platform."""

import platform
import sys

libc, version = platform.libc_ver()
recent_glibc = libc == "glibc" and [int(part) for part in version.split(".")[:2]] >= [2, 34]
sys.exit(not (recent_glibc and platform.machine() == "x86_64" and sys.version_info >= (3, 12)))

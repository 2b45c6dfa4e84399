"""Which program this is, exactly."""

import platform
from collections.abc import Mapping
from functools import cache

VERSION = "1.0.0"
_NUMERICAL_LIBRARIES = ("casadi", "highspy", "numba", "numpy", "scipy")
OF_THE_MACHINE = ("libc", "libm")
"""These may differ between a driver and its workers, and it is the workers' that count."""


@cache
def engine_versions() -> dict[str, str]:
    """Everything on which results depend: the source, its libraries, and the C library."""
    from importlib.metadata import version  # slow to import, and --version does not need them

    from sweep.fingerprint import rounding_digest, source_digests

    libraries = {name: version(name) for name in _NUMERICAL_LIBRARIES}
    libc = " ".join(platform.libc_ver()).strip() or platform.system()
    return source_digests() | libraries | {"libc": libc, "libm": rounding_digest()}


def platform_versions() -> dict[str, str]:
    return {
        "slp-sweep": VERSION,
        "python": platform.python_version(),
        "system": f"{platform.system()} {platform.machine()}",
    }


def differences(old: Mapping[str, str], new: Mapping[str, str]) -> list[str]:
    """Among what both state."""
    both = (name for name in new if name in old)
    return [f"{name} {old[name]} -> {new[name]}" for name in both if old[name] != new[name]]

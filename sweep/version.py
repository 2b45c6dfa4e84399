"""Which program this is, exactly."""

import hashlib
import platform
from functools import cache
from pathlib import Path

import engine

VERSION = "1.0.0"
_NUMERICAL_LIBRARIES = ("casadi", "highspy", "numba", "numpy")


@cache
def engine_versions() -> dict[str, str]:
    """Everything on which iterates and verdicts depend: the engine's source and its libraries."""
    from importlib.metadata import version  # slow to import, and --version does not need it

    root, digest = Path(engine.__file__).parent, hashlib.sha256()
    for name in sorted(file.relative_to(root).as_posix() for file in root.rglob("*.py")):
        digest.update(name.encode() + (root / name).read_bytes().replace(b"\r\n", b"\n"))
    return {"engine": digest.hexdigest()[:16]} | {
        name: version(name) for name in _NUMERICAL_LIBRARIES
    }


def platform_versions() -> dict[str, str]:
    return {
        "slp-sweep": VERSION,
        "python": platform.python_version(),
        "system": f"{platform.system()} {platform.machine()}",
        "libc": " ".join(platform.libc_ver()).strip(),
    }


def differences(old: dict[str, str], new: dict[str, str]) -> list[str]:
    return [f"{name} {old.get(name)} -> {new[name]}" for name in new if old.get(name) != new[name]]

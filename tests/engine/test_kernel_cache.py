"""Compiled kernels on disk, tried on tiny ones in a scratch copy of engine/support."""

import json
import os
import shutil
import subprocess
import sys

import pytest

from tests.support import ROOT, write

KERNEL = """
@kernel
def {name}(x: float) -> float:
    return x + {number}
"""
REPORT = """
import json
from engine.tiny import kernels

found = {name: each.dispatcher for name, each in vars(kernels).items() if hasattr(each, "func")}
print(json.dumps({
    "values": [each(0.5) for each in found.values()],
    "compiled": [name for name, each in found.items() if each.stats.cache_misses],
}))
"""
# Each function makes a file's new content from its own, and from that of another kernel's file.
DAMAGE = {
    "empty": lambda content, _: b"",
    "truncated": lambda content, _: content[: len(content) // 2],
    "garbage": lambda content, _: bytes(reversed(content)),
    "zeros": lambda content, _: content.replace(content[len(content) // 2 :][:64], bytes(64), 1),
    "foreign": lambda _, other: other,
}
DAMAGED = [f"{kind}_{ending}" for kind in DAMAGE for ending in ("nbi", "nbc")]
NAMES = ["sound", *DAMAGED]
READ_ONLY = 'for each in $FOLDERS; do mount --bind -o ro "$each" "$each" || exit; done; exec "$@"'
NAMESPACE = ["unshare", "--map-root-user", "--mount"]


def install(folder, names):
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "engine/support", folder / "site/engine/support", ignore=ignored)
    write(folder / "site/engine/__init__.py", "")
    kernels = [KERNEL.format(name=name, number=number) for number, name in enumerate(names)]
    header = "from engine.support.kernel import kernel\n"
    write(folder / "site/engine/tiny/kernels.py", header + "".join(kernels))
    (folder / "home").mkdir()
    return folder


def run(folder, script, read_only=(), **variables):
    ours = ("NUMBA_", "XDG_CACHE_HOME", "SLP_SWEEP_CHECK_KERNELS")
    environment = {name: value for name, value in os.environ.items() if not name.startswith(ours)}
    environment |= {"HOME": str(folder / "home"), "PYTHONPATH": str(folder / "site")} | variables
    words = [sys.executable, "-c", script]
    if read_only:
        if not shutil.which("unshare") or subprocess.call([*NAMESPACE, "true"]):
            pytest.skip("a read-only folder needs a mount namespace")
        environment["FOLDERS"] = " ".join(read_only)
        words = [*NAMESPACE, "sh", "-c", READ_ONLY, "_", *words]
    return subprocess.check_output(words, cwd=folder, env=environment, text=True, timeout=120)


def compiled(folder, *read_only, **variables):
    """The kernels that a new process had to compile. All must give the right value."""
    found = json.loads(run(folder, REPORT, read_only, **variables))
    assert found["values"] == [number + 0.5 for number in range(len(found["values"]))] != []
    return found["compiled"]


def damage(folder):
    for name in DAMAGED:
        kind, ending = name.split("_")
        (file,), (other,) = (folder.rglob(f"*.{each}_*.{ending}") for each in (name, "sound"))
        file.write_bytes(DAMAGE[kind](file.read_bytes(), other.read_bytes()))


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = install(tmp_path_factory.mktemp("original"), NAMES)
    assert compiled(folder) == NAMES
    return folder


@pytest.fixture
def warm(original, tmp_path):
    """Moved, and with new times on its files, as in a container's image."""
    return shutil.copytree(original, tmp_path / "warm", copy_function=shutil.copy)


@pytest.mark.parametrize("read_only", [[], pytest.param(["site"], marks=pytest.mark.slow)])
def test_damaged_files_are_compiled_anew_once(warm, read_only):
    damage(warm)
    assert compiled(warm, *read_only) == DAMAGED
    assert compiled(warm, *read_only) == []
    assert len(list(warm.glob("home/.cache/numba/*/*.nbc"))) == len(DAMAGED) * len(read_only)


def test_a_read_only_installation_loads_its_warm_cache_with_nowhere_to_write(warm):
    assert compiled(warm, "site", "home", NUMBA_CACHE_DIR=str(warm / "home")) == []


@pytest.mark.slow
def test_a_cold_read_only_installation_compiles_with_nowhere_to_write(tmp_path):
    assert compiled(install(tmp_path, ["only"]), "site", "home") == ["only"]


@pytest.mark.slow
def test_the_folder_that_is_asked_for_comes_first_and_an_edit_is_noticed(tmp_path):
    folder, asked = install(tmp_path, ["only"]), str(tmp_path / "asked")
    assert compiled(folder, NUMBA_CACHE_DIR=asked) == ["only"]
    assert [file.relative_to(folder).parts[0] for file in folder.rglob("*.nbc")] == ["asked"]
    source = folder / "site/engine/tiny/kernels.py"
    write(source, source.read_text().replace("x + 0", "x + 40"))
    script = "from engine.tiny.kernels import only; print(only(2.0))"
    assert run(folder, script, NUMBA_CACHE_DIR=asked) == "42.0\n"


@pytest.mark.slow
def test_kernels_work_and_are_stored_in_a_numba_without_its_private_names(tmp_path):
    folder = install(tmp_path, ["inner"])
    script = """
import functools, sys, numba.extending

numba.njit(lambda: 0)()  # Numba itself imports what it needs
numba.extending.typeof_impl.register(functools.partial)(lambda *_: None)  # no _numba_type_
del numba.core.cpu.CPUTargetOptions
sys.modules["numba.core.caching"] = None
from engine.support.kernel import lean
from engine.tiny.kernels import inner

print(lean(lambda x: 2 * inner(x))(1.5), inner.stats.cache_hits.total())
"""
    assert [run(folder, script) for _ in range(2)] == ["3.0 0\n", "3.0 1\n"]

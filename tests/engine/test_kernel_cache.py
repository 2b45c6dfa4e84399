"""Compiled kernels on disk, tried on tiny ones in a scratch copy of engine/support."""

import json
import os
import pty
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from tests.support import ROOT, wait_until, write

KERNEL = """
@kernel
def {name}(x: float) -> float:
    return x + {number} + ZERO
"""
REPORT = """
import json
from engine.tiny import kernels

found = {name: each.dispatcher for name, each in vars(kernels).items() if hasattr(each, "func")}
print(json.dumps({
    "values": [each(0.5) for each in found.values()],
    "here": [name for name, each in found.items() if each.stats.cache_misses],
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
DAMAGED = sorted(DAMAGE)
NAMES = sorted([*DAMAGED, "whole"])
HAS_AVX2 = " avx2 " in Path("/proc/cpuinfo").read_text()
READ_ONLY = 'for each in $FOLDERS; do mount --bind -o ro "$each" "$each" || exit; done; exec "$@"'
NAMESPACE = ["unshare", "--map-root-user", "--mount"]


def install(folder, names):
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "engine/support", folder / "site/engine/support", ignore=ignored)
    write(folder / "site/engine/__init__.py", "")
    kernels = [KERNEL.format(name=name, number=number) for number, name in enumerate(names)]
    header = "from engine.support.kernel import kernel\nfrom engine.tiny.zero import ZERO\n"
    write(folder / "site/engine/tiny/zero.py", "ZERO = 0")
    write(folder / "site/engine/tiny/kernels.py", header + "".join(kernels))
    (folder / "home").mkdir()
    return folder


def start(folder, script, read_only=(), stderr=subprocess.PIPE, **variables):
    ours = ("NUMBA_", "XDG_CACHE_HOME", "SLP_SWEEP_CHECK_KERNELS")
    environment = {name: value for name, value in os.environ.items() if not name.startswith(ours)}
    environment |= {"HOME": str(folder / "home"), "PYTHONPATH": str(folder / "site")} | variables
    words = [sys.executable, "-c", script]
    if read_only:
        if not shutil.which("unshare") or subprocess.call([*NAMESPACE, "true"]):
            pytest.skip("a read-only folder needs a mount namespace")
        environment["FOLDERS"] = " ".join(read_only)
        words = [*NAMESPACE, "sh", "-c", READ_ONLY, "_", *words]
    streams = {"stdout": subprocess.PIPE, "stderr": stderr, "text": True}
    return subprocess.Popen(words, cwd=folder, env=environment, **streams)


def run(folder, script, read_only=(), **options):
    with start(folder, script, read_only, **options) as process:
        out, err = process.communicate(timeout=120)
    assert process.returncode == 0, err
    return out, err


def stored(folder):
    return {(file, file.stat().st_mtime_ns) for file in folder.rglob("*.nbc")}


def compiled(folder, *read_only, before="", **variables):
    """The kernels that a new process stored or compiled. All must give the right value."""
    old = stored(folder)
    found = json.loads(run(folder, before + REPORT, read_only, **variables)[0])
    assert found["values"] == [number + 0.5 for number in range(len(found["values"]))] != []
    return sorted({*found["here"], *(file.name.split(".")[3] for file, _ in stored(folder) - old)})


def damage(folder):
    for name in DAMAGED:
        (file,), (other,) = (folder.rglob(f"*.{each}.*.nbc") for each in (name, "whole"))
        file.write_bytes(DAMAGE[name](file.read_bytes(), other.read_bytes()))


@pytest.fixture(scope="module")
def first_use(tmp_path_factory):
    """Three processes start at once on a cold cache."""
    folder = install(tmp_path_factory.mktemp("original"), NAMES)
    with ThreadPoolExecutor() as threads:
        return folder, list(threads.map(run, [folder] * 3, [REPORT] * 3))


@pytest.fixture
def warm(first_use, tmp_path):
    """Moved, and with new times on its files, as in a container's image."""
    return shutil.copytree(first_use[0], tmp_path / "warm", copy_function=shutil.copy)


def test_of_processes_that_start_together_one_has_the_kernels_compiled_and_says_so(first_use):
    folder, printed = first_use
    assert [json.loads(out)["here"] for out, _ in printed] == [[], [], []]
    assert len(stored(folder)) == len(NAMES)
    (lines,) = [err.splitlines() for _, err in printed if "Compiling" in err]
    text = "Compiling the engine, once: {} of 6 kernels"
    assert (lines[0], lines[-1]) == (text.format(0), text.format(6))


def test_another_processor_loads_the_same_kernels(warm):
    name = {"x86_64": "nocona", "aarch64": "cortex-a53"}[os.uname().machine]
    assert compiled(warm, NUMBA_CPU_NAME=name, NUMBA_CPU_FEATURES="+avx2" * HAS_AVX2) == []


@pytest.mark.slow
@pytest.mark.skipif(not HAS_AVX2, reason="it takes a processor with AVX2")
def test_a_processor_without_avx2_compiles_its_own_which_any_other_can_load(warm):
    with_avx2 = stored(warm)
    assert compiled(warm, NUMBA_CPU_FEATURES="-avx2") == NAMES
    for file, _ in with_avx2:
        file.unlink()
    assert compiled(warm) == []


def test_a_terminal_gets_a_bar_and_the_users_own_code_is_for_their_processor(tmp_path):
    script = """
import llvmlite.binding, numba, os, sys
from engine.tiny.kernels import only

assert "numba.np.linalg" not in sys.modules  # loading takes none of the compiler
own = numba.njit(lambda x: 2 * only(x))
assert own(1.5) == 3 and not [name for name in os.environ if name.startswith("NUMBA_")]
assert own.targetctx.codegen().magic_tuple()[1] == llvmlite.binding.get_host_cpu_name()
"""
    screen, terminal = pty.openpty()
    with open(screen, "rb", buffering=0) as shown, open(terminal, "wb"):
        run(install(tmp_path, ["only"]), script, stderr=terminal)
        text = b""
        while not text.endswith(b"\n"):
            text += shown.read(1000)
    bar = "\rCompiling the engine, once: {} of 1 kernels [{:30}]"
    assert text.decode() == bar.format(0, "") + bar.format(1, "#" * 30) + "\r\n"


def test_an_edit_compiles_the_kernels_that_it_changes_and_no_other(warm):
    for file in warm.glob("site/engine/*/*.py"):
        write(file, "# a remark\n\n" + file.read_text().replace('."""', '. More."""'))
    source = warm / "site/engine/tiny/kernels.py"
    write(source, source.read_text().replace("x + 1 +", "1 + x +"))
    assert compiled(warm) == [NAMES[1]]
    write(warm / "site/engine/tiny/zero.py", "ZERO = 40")
    assert json.loads(run(warm, REPORT)[0])["values"] == [40.5 + each for each in range(6)]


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
def test_the_folder_that_is_asked_for_comes_first(tmp_path):
    folder, asked = install(tmp_path, ["only"]), str(tmp_path / "asked")
    assert compiled(folder, NUMBA_CACHE_DIR=asked) == ["only"]
    assert [file.relative_to(folder).parts[0] for file in folder.rglob("*.nbc")] == ["asked"]


@pytest.mark.slow
def test_a_process_that_cannot_start_python_compiles_and_stores_for_itself(tmp_path):
    folder, before = install(tmp_path, ["only"]), "import sys; sys.executable = './missing'"
    assert [compiled(folder, before=before) for _ in range(2)] == [["only"], []]


@pytest.mark.slow
def test_an_error_in_a_kernel_is_shown(tmp_path):
    folder = install(tmp_path, ["only"])
    write(folder / "site/engine/tiny/zero.py", "ZERO = None")
    with start(folder, REPORT) as process:
        assert "TypingError" in process.communicate(timeout=120)[1]


@pytest.mark.slow
def test_the_children_end_with_a_process_that_is_killed(tmp_path):
    folder = install(tmp_path, [f"number{each}" for each in range(200)])
    with start(folder, REPORT) as process:
        wait_until(lambda: stored(folder))
        children = psutil.Process(process.pid).children(recursive=True)
        process.kill()

    def has_ended(child):
        with suppress(psutil.NoSuchProcess):
            return child.status() == psutil.STATUS_ZOMBIE
        return True

    wait_until(lambda: all(map(has_ended, children)))
    assert children and len(stored(folder)) < 200


@pytest.mark.slow
def test_kernels_work_and_are_stored_in_a_numba_without_its_private_names(tmp_path):
    folder = install(tmp_path, ["inner"])
    script = """
import functools, sys, numba.extending

numba.njit(lambda: 0)()  # Numba itself imports what it needs
numba.extending.typeof_impl.register(functools.partial)(lambda *_: None)  # no _numba_type_
del numba.core.cpu.CPUTargetOptions
sys.modules["numba.core.serialize"] = None
from engine.support.kernel import lean
from engine.tiny.kernels import inner

print(lean(lambda x: 2 * inner(x))(1.5), inner.stats.cache_hits.total())
"""
    assert [run(folder, script)[0] for _ in range(2)] == ["3.0 0\n", "3.0 1\n"]

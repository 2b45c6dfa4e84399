import os
from dataclasses import dataclass

import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis.internal.conjecture import providers

from sweep.cli import main

os.environ.setdefault("SLP_SWEEP_CHECK_KERNELS", "1")  # before any kernel is imported

# The same examples on every run; HYPOTHESIS_PROFILE=explore looks for new ones.
_COMMON = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("seeded", derandomize=True, **_COMMON)
settings.register_profile("explore", derandomize=False, **_COMMON)
settings.register_profile("mutants", derandomize=True, phases=[Phase.generate], **_COMMON)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "seeded"))
if settings.default.derandomize:
    # Or Hypothesis would also draw from the numbers in whatever modules earlier tests have loaded.
    providers._get_local_constants = lambda: providers._local_constants


def pytest_collection_modifyitems(items):
    """The longest tests go first, or one core would still be at them when the others are done."""
    items.sort(key=lambda item: item.path.stem not in ("test_cluster", "test_shared_cluster"))


@dataclass
class Finished:
    code: int
    out: str
    err: str


@pytest.fixture(autouse=True)
def no_cluster_of_the_users(monkeypatch):
    monkeypatch.delenv("RAY_ADDRESS", raising=False)


@pytest.fixture(autouse=True, scope="session")
def no_cache_of_the_users(tmp_path_factory):
    os.environ["SLP_SWEEP_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture
def cli(capsys):
    """Run the command in this process."""

    def call(*words):
        capsys.readouterr()
        code = main([str(word) for word in words])
        return Finished(code, *capsys.readouterr())

    return call

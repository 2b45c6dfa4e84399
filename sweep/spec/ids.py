"""The ids of settings and paths.

An id is a 64-bit *key*, written in hexadecimal. The key is a sum with one hashed term for each
control, so the keys of many settings are computed a column at a time.
"""

import hashlib
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from engine.support.arrays import Floats, Integers
from sweep.spec.options import text_code

Keys = NDArray[np.uint64]

ENGINE = "slp"
"""The engine's name as a solver."""
FIRST_CONTROLS = frozenset({
    "ctol", "atol_a", "atol_r", "mtol_a", "mtol_r", "itol_a", "itol_r", "stol_a", "stol_r", "mvtol",
    "djtol", "xlimit", "xcount", "xtol_a", "xtol_r", "ocount", "otol_a", "otol_r", "vlimit",
    "vcount", "vtol_a", "vtol_r", "wcount", "wtol_a", "wtol_r", "validationtarget_r",
    "validationtarget_k", "validationfactor", "validationcount", "autovariable", "autoobjective",
    "convergenceops", "iterlimit", "timelimit", "algorithm", "sbstart", "defaultstepbound",
    "initialstepbound", "shrink", "expand", "samecount", "damp", "cascade", "drcoltol", "startseed",
    "penalty", "penaltydecay", "scaling", "safeguard", "acceleration", "corrections", "restarts",
    "stallcount",
})  # fmt: skip
"""The controls of the first release. Stored ids depend on this set, so it never changes."""


def solver_code(name: str) -> float:
    """The number that stands for a solver in `Settings`. The engine's is 0, which changes no id."""
    return 0.0 if name == ENGINE else text_code(name)


def share_of(name: str, values: Floats | float, default: float) -> Keys:
    """The term that a control adds to a key, for each of its values.

    A control that came after the first release adds nothing while it is at its default, so that its
    arrival changes no id.
    """
    keys = key_of(name, values)
    if name not in FIRST_CONTROLS:
        keys[np.atleast_1d(values) == default] = 0
    return keys


def key_of(name: str, values: Floats | Integers | float) -> Keys:
    """A 64-bit hash of each value, salted with the name."""
    salt = int.from_bytes(hashlib.blake2b(name.encode(), digest_size=8).digest(), "little")
    return mixed(
        mixed(np.array(values, dtype=np.float64, ndmin=1).view(np.uint64)) ^ np.uint64(salt)
    )


def mixed(keys: Keys) -> Keys:
    """Scramble each key with the finaliser of SplitMix64 (Steele, Lea and Flood, 2014)."""
    keys = (keys ^ (keys >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    keys = (keys ^ (keys >> 27)) * np.uint64(0x94D049BB133111EB)
    keys ^= keys >> 31
    return keys


def as_text(key: np.uint64 | int) -> str:
    """A key as an id: 16 hexadecimal digits."""
    return f"{int(key):016x}"


def keys_from(ids: Iterable[str | None]) -> Keys:
    """The keys of these ids, skipping any that is None or empty."""
    return np.array([int(each, 16) for each in ids if each], dtype=np.uint64)

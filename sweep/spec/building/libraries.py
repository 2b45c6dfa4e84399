"""The libraries that a cached build may use: they open a user's files through Python, where an
audit hook sees it, and keep nothing of them from one call to the next."""

import re
import sysconfig
from functools import cache
from importlib import import_module
from importlib.util import find_spec

_PACKAGES = (
    "networkx", "numpy", "openpyxl", "pandas", "pydantic", "pyomo", "scipy", "yaml",
    # What those import.
    "annotated_types", "charset_normalizer", "cloudpickle", "dateutil", "defusedxml", "et_xmlfile",
    "packaging", "ply", "pyarrow", "pydantic_core", "pytz", "six", "typing_extensions",
    "typing_inspection", "tzdata",
)  # fmt: skip
_NATIVE_READER = re.compile(r"/(_g?dbm|_tkinter|_fmm_core|pyarrow/_(?!compute\.)\w+)\.[^/]*so$")
"""The parts of them, and of the standard library, that open files by themselves."""
_STANDARD = f"{sysconfig.get_paths()['stdlib']}/"
_FILES = [spec.origin for spec in map(find_spec, _PACKAGES) if spec and spec.origin]
_PLACES = (
    "<frozen ",
    *(f"{import_module(name).__path__[0]}/" for name in ("engine", "sweep")),
    *(file.removesuffix("__init__.py") for file in _FILES if "-packages/" in file),
)


@cache
def is_trusted(file: str) -> bool:
    """Whether a file is part of the standard library, this program or one of the packages."""
    is_standard = file.startswith(_STANDARD) and "-packages/" not in file
    return (is_standard or file.startswith(_PLACES)) and not _NATIVE_READER.search(file)

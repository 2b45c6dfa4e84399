"""Patterns of files, as a spec writes them."""

import glob
import os
import re
from pathlib import Path


def matching(pattern: str, folder: Path) -> list[Path]:
    """The files that match, from `folder` unless they are absolute. A folder stands for all the
    files under it."""
    literal = Path(os.path.expanduser(pattern))
    if (folder / literal).is_file():
        return [literal]
    if (folder / literal).is_dir():
        found = sorted((folder / literal).rglob("*"))
        names = [literal / file.relative_to(folder / literal) for file in found]
    else:
        pattern = os.path.expanduser(pattern.replace("\\", "/"))
        pattern = re.sub(r"(?i)\.nl(?=(\.gz)?$)", ".[nN][lL]", pattern)
        names = list(map(Path, sorted(glob.glob(pattern, root_dir=folder, recursive=True))))
    return [name for name in names if (folder / name).is_file()]

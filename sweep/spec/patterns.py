"""Find the files that a pattern in a spec matches."""

import glob
import os
import re
from pathlib import Path


def matching_files(pattern: str, folder: Path) -> list[Path]:
    """The files that match a name or a glob, relative to `folder` unless the pattern is absolute.

    The name of a folder matches all the files under it.
    """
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

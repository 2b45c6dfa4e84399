"""The plant's CSV files, as a spreadsheet may have saved them."""

import csv
from pathlib import Path

CRUDES = Path(__file__).parent.parent / "data" / "crudes.csv"


def read(file: Path | str) -> dict[str, dict[str, float]]:
    """Each row's numbers, by the name in its first column."""
    lines = Path(file).read_text(encoding="utf-8-sig").splitlines()
    rows = csv.reader(lines, delimiter=max(",;\t", key="".join(lines[:1]).count))
    table, header = {}, None
    for row in rows:
        cells = [cell.strip() for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if header is None:
            header = [cell.lower() for cell in cells] or None
        elif cells:
            try:
                table[cells[0]] = dict(zip(header[1:], map(float, cells[1:]), strict=True))
            except ValueError:
                raise ValueError(
                    f"{file}: line {rows.line_num}: expected a name, and a number with a decimal "
                    f"point for each of {header[1:]}, but found {cells}"
                ) from None
    return table

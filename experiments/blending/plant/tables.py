"""The plant's CSV files."""

import csv
from pathlib import Path

CRUDES = Path(__file__).parent.parent / "data" / "crudes.csv"


def read(file: Path | str) -> dict[str, dict[str, float]]:
    """Each row's numbers, by its name."""
    with open(file, encoding="utf-8", newline="") as lines:
        rows = {row.pop("name"): row for row in csv.DictReader(lines)}
    return {name: {key: float(cell) for key, cell in row.items()} for name, row in rows.items()}

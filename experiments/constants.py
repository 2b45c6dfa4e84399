"""Count the constants of the method, in engine/path.

    python experiments/constants.py [CHECKOUT ...]

A constant is a name that is given a number at the top of a module or a class. Unnamed numbers are
counted beside them: those in a tuple or a table there, and any other float but 0, 0.5, 1 and 2.
"""

import argparse
import ast
from collections import Counter
from pathlib import Path

from sweep.cli.output import show_table

PLAIN = 0, 0.5, 1, 2


def numbers_in(node: ast.AST) -> set[ast.Constant]:
    constants = (each for each in ast.walk(node) if isinstance(each, ast.Constant))
    return {each for each in constants if type(each.value) in (int, float)}


def counted(source: str) -> tuple[int, int]:
    """The constants, and the unnamed numbers."""
    module, named = ast.parse(source), 0
    scopes = [module, *(node for node in module.body if isinstance(node, ast.ClassDef))]
    floats = (each for each in numbers_in(module) if isinstance(each.value, float))
    unnamed = {each for each in floats if each.value not in PLAIN}
    for line in (node for scope in scopes for node in scope.body if isinstance(node, ast.Assign)):
        is_several = isinstance(line.targets[0], ast.Tuple) and isinstance(line.value, ast.Tuple)
        for value in line.value.elts if is_several else [line.value]:
            numbers = numbers_in(value)
            if numbers and isinstance(value, ast.Constant | ast.UnaryOp | ast.BinOp):
                named, unnamed = named + 1, unnamed - numbers
            else:
                unnamed |= numbers
    return named, len(unnamed)


def by_part(checkout: Path) -> Counter[str]:
    root, counts = checkout / "engine" / "path", Counter[str]()
    for file in sorted(root.rglob("*.py")):
        named, unnamed = counted(file.read_text(encoding="utf-8"))
        part = "*.py" if file.parent == root else f"{file.relative_to(root).parts[0]}/"
        counts.update({part: named, "constants": named, "unnamed numbers": unnamed})
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("checkouts", type=Path, nargs="*", default=[Path(__file__).parents[1]])
    checkouts = parser.parse_args().checkouts
    counts = [by_part(checkout) for checkout in checkouts]
    parts = sorted(set().union(*counts), key=lambda part: (not part.endswith(("/", ".py")), part))
    rows = [[part, *(str(each[part]) for each in counts)] for part in parts]
    show_table(["engine/path", *(checkout.resolve().name for checkout in checkouts)], rows)


if __name__ == "__main__":
    main()

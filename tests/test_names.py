"""A class name means one thing throughout the product."""

import ast
from collections import defaultdict

from tests.support import ROOT


def test_no_class_name_is_defined_twice():
    """A leading underscore does not make another name."""
    files_by_name = defaultdict(list)
    for file in (*ROOT.glob("engine/**/*.py"), *ROOT.glob("sweep/**/*.py")):
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.ClassDef):
                files_by_name[node.name.lstrip("_")].append(str(file.relative_to(ROOT)))
    assert {"Model", "Results"} <= files_by_name.keys()
    assert {name: files for name, files in files_by_name.items() if len(files) > 1} == {}

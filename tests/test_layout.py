import ast
from collections import Counter, defaultdict

from harness import ROOT

SOURCE = [
    path.relative_to(ROOT)
    for top in ("app", "controller", "backends", "compiler")
    for path in (ROOT / top).rglob("*.py")
]


def test_no_folder_has_more_than_fifteen_modules():
    assert max(Counter(path.parent for path in SOURCE).values()) <= 15


def test_the_tests_mirror_the_tree():
    tests = ROOT / "tests"
    folders = {path.parent.relative_to(tests) for path in tests.glob("*/**/test_*.py")}
    assert folders
    assert folders <= {path.parent for path in SOURCE}


def test_a_class_name_has_one_meaning():
    """A leading underscore does not make it another name to a reader."""
    places = defaultdict(list)
    for path in SOURCE:
        for node in ast.walk(ast.parse((ROOT / path).read_text(encoding="utf-8"))):
            if isinstance(node, ast.ClassDef):
                places[node.name.lstrip("_")].append(str(path))
    assert len(places) > 100
    assert {name: paths for name, paths in places.items() if len(paths) > 1} == {}

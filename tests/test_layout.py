from collections import Counter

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

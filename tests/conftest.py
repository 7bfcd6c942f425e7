import pytest

# Helpers that assert get pytest's account of the values too.
pytest.register_assert_rewrite("harness", "pooling")


@pytest.fixture(autouse=True)
def private_folders(tmp_path, monkeypatch):
    """No test writes to the checkout or to the user's cache."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


@pytest.fixture
def brief_tuning(monkeypatch):
    """A small share of the search's work, which is enough for a phase."""
    monkeypatch.setattr("metroloop.compiler.tuning.shallow.tune._WORK", (0.2, 1.0, 1.5))
    monkeypatch.setattr("metroloop.controller.design.policies.tuned._WORK", 0.02)

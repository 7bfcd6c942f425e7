"""The warning that a posterior presses on its prior, and the suggestions that silence it."""

from types import SimpleNamespace

import pytest
from harness import starter

from metroloop.controller.inference.edges import THETA, Edge
from metroloop.controller.rounds.cures import verdict


@pytest.mark.parametrize(
    ("key", "suggestion", "is_warned"),
    [
        ("d", "nuisance.d={low=1,high=9}", False),
        ("d", "nuisance.drift={low=1,high=9}", True),
        ("d", "prior.high=9", True),
        (THETA, "prior.high=9", False),
        (THETA, "nuisance.d={low=1,high=9}", True),
    ],
)
def test_only_a_suggestion_for_the_same_prior_silences_it(monkeypatch, key, suggestion, is_warned):
    monkeypatch.setattr(verdict, "pressed_edges", lambda belief: [Edge(key, 0, "high", 2.0)])
    assert (
        bool(verdict.edge_warnings(SimpleNamespace(model=starter("t1").model), [suggestion]))
        is is_warned
    )

"""The chances of many candidates' outcomes at the same points, worked out a setting at a time."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from metroloop.backends.readings.base import LIKELIHOOD_FLOOR
from metroloop.compiler.conventions import Array, qubits_for
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.model import Model
from metroloop.compiler.problem.nuisance import READOUT
from metroloop.controller.design.batches.candidates import Candidate
from metroloop.controller.inference.chances import misread, traces


def chance_tables(model: Model, candidates: Sequence[Candidate], points: Array) -> Array:
    """The (candidates, outcomes, points) chances. A candidate with fewer outcomes than another has
    the chance `LIKELIHOOD_FLOOR` for the rest."""
    belief = Belief(model, points, np.empty(0))
    most = 2 ** qubits_for(max(candidate.proposal.tester.outcomes for candidate in candidates))
    tables = np.zeros((len(candidates), most, len(points)))
    start = 0
    for setting, group in groupby(candidates, key=lambda candidate: candidate.proposal.setting):
        expansion = belief.expansion(setting)
        for candidate in group:
            tester = candidate.proposal.tester
            rows = tables[start, : tester.outcomes]
            if tester.slots.copies == 1:
                np.dot(traces(tester, expansion.basis), expansion.coefficients, out=rows)
            else:
                rows[:] = expansion.probabilities(tester.elements, tester.slots.copies)
            start += 1
    if readout := model.columns.get(READOUT):
        errors = points[:, readout]
        tables = misread_each(tables, candidates, errors[:, 0], errors[:, -1])
    return np.maximum(tables, LIKELIHOOD_FLOOR, out=tables)


def misread_each(
    tables: Array, candidates: Sequence[Candidate], up: Array | float, down: Array | float
) -> Array:
    """The tables with these readout errors on each of a candidate's own bits."""
    outcomes = np.array([candidate.proposal.tester.outcomes for candidate in candidates])
    result = tables.copy()
    for count in np.unique(outcomes).tolist():
        rows = np.flatnonzero(outcomes == count)
        by_outcome = tables[rows, :count].swapaxes(0, 1)
        result[rows, :count] = misread(by_outcome, up, down).swapaxes(0, 1)
    return result

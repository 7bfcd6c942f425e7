"""The chances of many candidates' outcomes at the same points."""

from collections.abc import Sequence

import numpy as np

from metroloop.backends.readings.base import LIKELIHOOD_FLOOR
from metroloop.compiler.conventions import Array, qubits_for
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.model import Model
from metroloop.controller.design.batches.candidates import Candidate
from metroloop.controller.inference.faults import MISREADING


def chance_tables(model: Model, candidates: Sequence[Candidate], points: Array) -> Array:
    """The (candidates, outcomes, points) chances. A candidate with fewer outcomes than another has
    the chance `LIKELIHOOD_FLOOR` for the rest."""
    tables: Array = tables_on([Belief(model, points, np.empty(0))], candidates)[0]
    return tables


def tables_on(beliefs: Sequence[Belief], candidates: Sequence[Candidate]) -> Array:
    """The `chance_tables` of the same points on each of several benches."""
    predictors = [candidate.proposal.predictor for candidate in candidates]
    most = 2 ** qubits_for(max(predictor.outcomes for predictor in predictors))
    shape = len(beliefs), len(candidates), most, len(beliefs[0].points)
    tables = np.full(shape, LIKELIHOOD_FLOOR)
    for place, predictor in enumerate(predictors):
        tables[:, place, : predictor.outcomes] = predictor.chances_on(beliefs)
    return tables


def misread_each(
    tables: Array, candidates: Sequence[Candidate], up: Array | float, down: Array | float
) -> Array:
    """The tables with these readout errors on each of a candidate's own bits."""
    outcomes = np.array([candidate.proposal.predictor.outcomes for candidate in candidates])
    result = tables.copy()
    for count in np.unique(outcomes).tolist():
        rows = np.flatnonzero(outcomes == count)
        by_outcome = tables[rows, :count].swapaxes(0, 1)
        result[rows, :count] = MISREADING.effect(by_outcome, up, down).swapaxes(0, 1)
    return result

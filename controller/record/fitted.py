"""What a scan found, kept so that a simulator which continues the scan can play it."""

import logging
from dataclasses import replace

import numpy as np

from metroloop.backends.chip import Qubits
from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.controller.inference.regions import nuisances, uncertainty
from metroloop.controller.problem import Problem
from metroloop.controller.record.journal import Journal
from metroloop.controller.rounds.run import Run

_log = logging.getLogger(__name__)
#: A true value in the problem file that is more widths than this from the fit is not the scan's.
_WIDTHS = 5


def save_fit(run: Run, journal: Journal) -> None:
    fits = [_fit(target.posterior.reported) for target in run.loop_for_result().targets]
    points = [point for point, _ in fits]
    errors = [error for _, error in fits]
    is_chip = bool(run.problem.run.targets)
    journal.put("fitted", points if is_chip else points[0])
    journal.put("fitted_errors", errors if is_chip else errors[0])


def _fit(belief: Belief) -> tuple[list[float], list[float]]:
    """The whole point, and its errors."""
    point = belief.estimate.tolist()
    errors = uncertainty(belief).tolist()
    for found in nuisances(belief).values():
        point = point + found["estimate"]
        errors = errors + found["uncertainty"]
    return point, errors


def as_fitted(problem: Problem, journal: Journal) -> Problem:
    """For a simulator that continues a scan: it plays what the scan found, but for those true
    values in the file that agree with that."""
    if not ((point := journal.get("fitted")) and problem.device.is_simulated):
        return problem
    if isinstance(targets := problem.run.targets, tuple):
        return _chip_as_fitted(problem, dict(zip(targets, map(np.array, point), strict=True)))
    point = np.array(point)
    encoded = problem.model.parameters.encoded
    room = _WIDTHS * np.array(journal.get("fitted_errors") or [np.inf] * len(point))
    device, model = problem.world(problem.run.seed, point, room)
    truth = np.array(device.truth or point[encoded])
    note = ""
    if np.any(np.abs(model.space.offsets(truth[None], point[encoded])) > room[encoded]):
        truth = point[encoded]
        note = ", since the scan rules out device.truth"
    _warn_of_simulation(truth, note)
    return replace(problem, channel=model.channel, device=device.replace(truth=truth))


def _chip_as_fitted(problem: Problem, points: dict[Qubits, Array]) -> Problem:
    """Each target has its own θ. A simulated chip has one value of each nuisance for all."""
    fits = [(problem.of_target(qubits).model, point) for qubits, point in points.items()]
    typical = problem.model.joint.middle()
    for key, columns in problem.model.columns.items():
        if values := [point[own.columns[key]] for own, point in fits if key in own.columns]:
            typical[columns] = np.median([np.resize(v, len(typical[columns])) for v in values], 0)
    device, model = problem.world(problem.run.seed, typical, np.zeros(len(typical)))
    truth = np.concatenate([point[own.parameters.encoded] for own, point in fits])
    _warn_of_simulation(truth, "")
    return replace(problem, channel=model.channel, device=device.replace(truth=truth))


def _warn_of_simulation(truth: Array, note: str) -> None:
    _log.warning(
        "the new rounds are simulated, at θ = %.200s%s. They show what an adaptive run would gain, "
        "and say nothing about your qubit",
        ", ".join(f"{value:.6g}" for value in truth),
        note,
    )

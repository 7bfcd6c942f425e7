"""Checks that a job gives in a batch what it gives alone, and that its result is in its place."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.serving.checks.gauge import SIGMAS, Gauge, Populations
from metroloop.controller.serving.checks.verdicts import ERROR, SLACK, Check, verdict_on

_NAME = "batches"
#: Three batches of two kinds of job tell this many places apart, by the bits of their numbers.
_PLACES = 7
#: Two circuits serve to mark places if their populations differ by this much.
_DISTINCT = 0.5
#: Of the slot's check, the circuits that are played at other times too: from z to z, x to x and x
#: to y. A relaxation, a drive and a phase each show in one of them.
_TIMED = (0, 4, 5)
_ORDER = "run_batch must keep the order of its jobs, and on the wire each result needs its job's id"


def check_batches(gauge: Gauge, apparatus: Apparatus, marks: list[Populations]) -> Check:
    """`marks` are circuits with no slot, such as |0> and |1>, as they were measured alone. Two of
    them, or else two circuits with a slot, are played in patterns that tell the places of a batch
    apart."""
    slots = [found for found in gauge.measured if found.experiment.uses]
    pair = _most_distinct(marks or slots)
    if pair is None:
        words = "no two circuits were seen to differ enough; give a device.truth, or more --shots"
        return Check(_NAME, None, words)
    size = min(_PLACES, gauge.most_circuits)
    seen = list(pair)
    for bit in range((size - 1).bit_length()):
        alone = [pair[place >> bit & 1] for place in range(size)]
        if wrong := _wrong_places(gauge, alone):
            detail = f"in a batch of {size}, place(s) {wrong} got another job's result: {_ORDER}"
            return Check(_NAME, False, detail)
    for alone in _at_two_times(gauge, apparatus, slots):
        seen += alone
        if _wrong_places(gauge, alone):
            detail = "a job gives other outcomes in a batch than alone: each has its own `time`"
            return Check(_NAME, False, detail)
    detail = f"{size} jobs at once come back in their order, each with its own shots"
    return verdict_on(_NAME, True, detail, seen)


def _most_distinct(seen: list[Populations]) -> tuple[Populations, Populations] | None:
    ranked = sorted(seen, key=lambda found: found.values[0])
    if not ranked or ranked[-1].values[0] - ranked[0].values[0] < _DISTINCT:
        return None
    return ranked[0], ranked[-1]


def _at_two_times(
    gauge: Gauge, apparatus: Apparatus, slots: list[Populations]
) -> Iterator[list[Populations]]:
    """Batches in which some circuits come at the shortest time and at the longest."""
    if len(apparatus.knobs) < 2:
        return
    by_length = sorted(apparatus.knobs, key=lambda knobs: knobs.length)
    alone = [
        gauge.measure(replace(slots[place].experiment, knobs=knobs), ERROR)
        for place in _TIMED
        if place < len(slots)
        for knobs in (by_length[0], by_length[-1])
    ]
    size = gauge.most_circuits // 2 * 2  # Even, so that a circuit's two times share a batch.
    for start in range(0, len(alone), size):
        yield alone[start : start + size]


def _wrong_places(gauge: Gauge, alone: list[Populations]) -> list[int]:
    """Where in one batch these circuits give something else."""
    wrong = []
    for place, (before, now) in enumerate(zip(alone, gauge.measure_together(alone), strict=True)):
        allowed = SLACK + SIGMAS * np.hypot(before.errors, now.errors)
        if np.any(np.abs(now.values - before.values) > allowed):
            wrong.append(place)
    return wrong

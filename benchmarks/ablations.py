"""What is patched to do without each mechanism of the design and of the posterior."""

import math
from dataclasses import replace

import numpy as np

from metroloop.controller.design import diligence
from metroloop.controller.design.batches import candidates, model_tests, survey
from metroloop.controller.design.purposes import model_test

DESIGN, INFERENCE = "metroloop.controller.design.", "metroloop.controller.inference."
BATCHES, PURPOSES = DESIGN + "batches.", DESIGN + "purposes."
SHARING = BATCHES + "sharing.allocation."
_LIVE = diligence.live
_CANDIDATES_FOR = candidates.candidates_for
_EFFECT = survey.Survey.effect_of


def with_diligence(**fields):
    return {DESIGN + "diligence.live": lambda run: replace(_LIVE(run), **fields)}


def _local_candidates(*arguments):
    return (each for each in _CANDIDATES_FOR(*arguments) if len(each.near.points) < 100)


WITHOUT = {
    # Batches
    "twins": {BATCHES + "designer._MOST_TWINS": 0},
    "twins of other repeats": {BATCHES + "twins._MOST_GIVEN_UP": 0.0},
    "a test for fading": {BATCHES + "model_tests._FADING_STAKE": 0.0},
    "a test for the readout": {BATCHES + "model_tests._READOUT_STAKE": 0.0},
    "a test for a slight loss": {BATCHES + "model_tests._SLIGHT_STAKE": 0.0},
    "credit for earlier tests": {
        BATCHES + "model_tests.ModelTests.after": lambda self, *_: model_tests.Tested(np.zeros(4))
    },
    "credit for what narrowing shows": {
        BATCHES + "survey.Survey.effect_of": lambda *a: _EFFECT(*a)._replace(unnoticed=1.0)
    },
    "safety from relaxation": {BATCHES + "survey.safe_from_relaxation": lambda each, _: each},
    "a tester for the whole belief": {BATCHES + "survey.candidates_for": _local_candidates},
    "the odds of an alias": {BATCHES + "aliases._odds": lambda _, __, at, ___: np.ones(len(at))},
    "the speed of neighbouring cells": {BATCHES + "aliases._fastest_nearby": lambda each, _: each},
    "pairs of truths": {BATCHES + "aliases.Aliases.with_pairs": lambda self, *_: self},
    "merging equal candidates": {
        BATCHES + "survey._distinct": lambda each, *_: [*range(len(each))]
    },
    "dropping idle candidates together": {
        SHARING + "Allocation._without_idle": lambda self, _: self
    },
    "dropping many candidates at once": {SHARING + "_ONE_BY_ONE": math.inf},
    "removing dead candidates": {SHARING + "_WORTH_REMOVING": 0.0},
    "adaptive powers": {SHARING + "_GROW": 1.0, SHARING + "_SHRINK": 1.0},
    # Purposes
    "ruling out far fringes": {PURPOSES + "fringes._FAR_ENOUGH": math.inf},
    "mirror images": {
        PURPOSES + "narrowing.least_biased": lambda _, one, __, ___, memory: (one, memory)
    },
    "an early test": {PURPOSES + "model_test._EARLIEST_STEP": math.inf},
    "more tests in doubt": {PURPOSES + "model_test._SETTLED": -1.0},
    "no tests of a noiseless unitary": {
        PURPOSES + "model_test.TestTheModel._tests_itself": lambda *_: False
    },
    "fewer tests in faint light": {PURPOSES + "model_test._IN_FAINT_LIGHT": model_test._USUAL},
    "a change of setting while tracking": {PURPOSES + "jumps._NEARLY": math.inf},
    "solving only for close rivals": {PURPOSES + "narrowing._close_rivals": lambda each: each},
    "standing choices": with_diligence(longest_stand=0),
    # Settings
    "haste for single uses": {DESIGN + "diligence.live": diligence._by_shots},
    "screening only near the last": with_diligence(survey_cycle=1),
    "several finalists": with_diligence(finalists=1),
    "a compiled diagonalisation": {DESIGN + "settings.screening._SMALL_SIDE": 0},
    # Policies
    "keeping a good circuit": {DESIGN + "policies.climber._KEEP": -1.0},
    "a slower pace late": with_diligence(late_pace=1),
    "early restarts and sizes": {DESIGN + "policies.schedule.EARLY": 0},
    "restarts": {DESIGN + "policies.schedule.Schedule.restarts": lambda *_: 0},
    # The posterior
    "late renewal by Liu and West": {INFERENCE + "renewal.liu_west._AMPLE": math.inf},
    "late renewal by Metropolis": {INFERENCE + "renewal.metropolis._AMPLE": math.inf},
    "a single Metropolis sweep": {INFERENCE + "renewal.metropolis._INDEPENDENT": math.inf},
    "a flattened Metropolis target": {INFERENCE + "renewal.metropolis._LEAST_BETA": 1.0},
    "pooling shots in the check": {INFERENCE + "check.model_check._MOST_POOLED": 1},
}

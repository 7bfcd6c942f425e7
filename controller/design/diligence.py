"""How much work goes into a decision. It is settled here, once, from the size of a round."""

import math
from dataclasses import dataclass, replace

from metroloop.controller.problem import Problem

#: From this many shots a round on, a tester that is tilted as far as a quick climb allows (0.07
#: rad) turns relaxation into a bias of half a round's error bar.
_LARGE_ROUND = 100


@dataclass(frozen=True)
class Diligence:
    """The defaults are for rounds of many shots, which leave time to think."""

    # Choosing a setting.
    #: The settings that testers may be solved for, and the points on which all are screened.
    #: With one finalist, SU(2) with repeats ends with 1.04 times the loss.
    finalists: int = 3
    screening_points: int = 256
    #: Every time and control is screened once in so many choices. In between, only times within
    #: this factor of the last exposure are. Otherwise a repeated phase takes 1.09 times as long.
    survey_cycle: int = 1
    reach: float = math.inf
    #: A choice stands until its rounds have removed this share of the cost, or for so many rounds.
    #: Without that, a Ramsey run takes 1.68 times as long.
    stale_share: float = 0.1
    longest_stand: int = 8

    # Solving for a tester.
    #: The first so many solves search from scratch among all circuit sizes. In the very first, a
    #: larger circuit wins if it gains this share more, unless that is None.
    careful_solves: int = 1
    first_margin: float | None = None
    #: A small tester is restarted from so many random points, once in so many solves.
    #: That saves under 1% of the loss, but it varies the testers, which tests the model.
    restarts: int = 4
    restart_cycle: int = 1
    #: Late in a run, only one solve in so many takes a turn in the cycles of restarts and sizes.
    #: Without that, a noisy SU(2) run takes 1.20 times as long.
    late_pace: int = 1

    # Trusting the result.
    #: Whether testers are climbed to the very top and played in mirror images, so that small faults
    #: cannot bias θ. If not, they vary near the top, which tests a noiseless model for free.
    guards_against_bias: bool = False


def live(problem: Problem) -> Diligence:
    """For a run in which the device waits for each decision."""
    diligence = _by_shots(problem)
    if problem.run.most_shots > 1 or problem.strategy.may_repeat or problem.slots.copies > 1:
        return diligence
    # Single shots of one use are so cheap that haste pays: it costs 1% in variance, and without it
    # a Ramsey run takes 1.30 times as long.
    return replace(diligence, finalists=1, screening_points=128, stale_share=0.25, longest_stand=16)


def offline(problem: Problem) -> Diligence:
    """For studies and plans, whose early rounds are held against the proven optimum."""
    return replace(_by_shots(problem), careful_solves=8, first_margin=1e-6)


def _by_shots(problem: Problem) -> Diligence:
    if problem.run.most_shots > 1:
        return Diligence(guards_against_bias=problem.run.most_shots >= _LARGE_ROUND)
    return Diligence(
        survey_cycle=4,
        reach=2.8,
        restarts=2,
        restart_cycle=4,
        # At one setting, a late shot changes the belief so little that most solves can be short.
        late_pace=1 if problem.has_choice else 3,
    )

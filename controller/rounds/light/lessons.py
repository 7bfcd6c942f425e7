"""A target's lessons, with each count of photons set in the light that it was taken in."""

from functools import partial

from metroloop.compiler.problem.belief import Belief
from metroloop.controller.inference.light.following import Rows, can_follow, in_wandering_light
from metroloop.controller.inference.light.wander import Wander
from metroloop.controller.rounds.estimator import Estimator
from metroloop.controller.rounds.learner import Learner
from metroloop.controller.rounds.lessons import Lesson

#: The points on which one reading is tried. They resolve a twentyfold narrowing, and a sharper one
#: only makes the light look less steady than it is.
_TRIAL_POINTS = 1000
_UNEXPECTED = Wander()


def expect_wander(target: Estimator) -> None:
    """On a real device, light wanders whether or not it comes with references."""
    choice = target.problem.run.imperfections
    is_real = choice == "usual" or (choice == "auto" and not target.apparatus.capabilities.exact)
    if is_real and target.apparatus.device.detector().photons and not target.memory.get(Wander):
        target.memory = target.memory.holding(Wander(is_expected=True))


def follow_light(target: Estimator) -> None:
    """Replace the lessons that wait, and keep what they show of the wander in the target's memory,
    where its designer finds it."""
    target.lessons = tuple(_in_its_light(target, lesson) for lesson in target.lessons)


def _in_its_light(target: Estimator, lesson: Lesson) -> Lesson:
    wander = target.memory.get(Wander) or _UNEXPECTED
    # The lab's own experiments may come in any order, which only references make up for.
    needs_reference = not (wander.is_expected and lesson.is_own)
    followed = [can_follow(row, needs_reference=needs_reference) for row in lesson.observations]
    if not any(followed):
        return lesson
    belief = target.learner.foreseen(lesson.clock)
    rows, wander = in_wandering_light(
        lesson.observations,
        followed,
        wander,
        belief,
        target.problem,
        partial(_tried, target.learner, lesson, belief),
    )
    target.memory = target.memory.holding(wander)
    return lesson._replace(observations=rows)


def _tried(learner: Learner, lesson: Lesson, belief: Belief, rows: Rows) -> Belief:
    """The posterior that the lesson would lead to if it had these rows."""
    if len(rows) > 1:
        return learner.unchecked_copy().update(lesson._replace(observations=rows)).posterior.belief
    few = belief.sampled(_TRIAL_POINTS)
    weights = few.weights * rows[0].likelihood(few).relative
    return few.reweighted(weights / weights.sum())

"""The engine: a circuit's gain under a belief, its gradient, and the climb along it.

A circuit is simulated at a few nodes and never forms a tester, so a step takes time linear in the
copies. The best estimates are found anew at every step, and drop out of the gradient.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import scipy.optimize

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.setting import Setting, SettingLike, as_setting
from metroloop.compiler.testers.scoring import Scorer, costs_of, mean_cost
from metroloop.compiler.testers.strategy import Slots
from metroloop.compiler.tuning.nodes import Channels, find_nodes
from metroloop.compiler.tuning.payoff import Earnings, payoff_for

#: If a belief needs more nodes than this, a climb makes do with a sample of its points.
_MOST_NODES = 500
#: The result of such a climb is scored on all the points, this many at a time.
_CHUNK = 128
#: The steps whose curvature L-BFGS remembers.
_MEMORY = 20
#: The steps over which a climb's progress is measured.
_WINDOW = 12

#: The probabilities of the outcomes, (outcomes, nodes), with each of these channels in the slots.
Simulation = Callable[[Channels], Array]
#: What is taken off the gain at x, with its gradient.
Penalty = Callable[[Array], tuple[float, Array]]


class Family(Protocol):
    """Circuits that depend smoothly on a real vector x."""

    def run(
        self, x: Array, channels: Channels, features: Array
    ) -> tuple[Array, Callable[[Array], Array]]:
        """The probabilities times (nodes, count) `features`, and the chain rule back to x."""

    def work(self, nodes: int, features: int) -> float:
        """About the seconds that a run and its gradient take on a common processor."""


class Point(NamedTuple):
    x: Array
    gain: float


@dataclass(frozen=True)
class Pace:
    """A climb ends after `steps`, or when `_WINDOW` steps add less than `tolerance` of the gain.

    It also gives up when `hope` more windows at the present pace would not reach `target`, and is
    content with `enough`.
    """

    steps: int
    tolerance: float
    target: float = -np.inf
    hope: float = 10
    enough: float = np.inf


def _at_every_point(simulate: Simulation, belief: Belief, slots: Slots, setting: Setting) -> Array:
    channels = Channels(belief.expansion(setting), slots)
    chunks = np.array_split(np.arange(len(channels)), -(-len(channels) // _CHUNK))
    return np.hstack([simulate(channels.select(chunk)) for chunk in chunks])


class Engine:
    """Scores and improves circuits under one belief and setting.

    `spent` counts the work of all climbs, in the nominal seconds of `Family.work`.
    """

    def __init__(self, belief: Belief, slots: Slots, setting: SettingLike) -> None:
        self.belief = belief
        self.slots = slots
        self.spent = 0.0
        self.setting = as_setting(setting)
        self.time = self.setting.time
        self.nodes = find_nodes(belief, slots, setting, _MOST_NODES)
        if self.nodes is None:
            sample = belief.thinned(_MOST_NODES)
            self.channels = Channels(sample.expansion(setting), slots)
            self.payoff = payoff_for(sample, np.diag(sample.weights), 0.0)
        else:
            self.channels = self.nodes.channels
            self.payoff = payoff_for(belief, self.nodes.spread, self.nodes.error)

    def score(self, gain: float) -> float:
        return self.belief.score_after(gain)

    def joint(self, simulate: Simulation) -> Array:
        """The probability of each outcome together with each of the belief's points."""
        joint: Array
        if self.nodes is None:
            joint = _at_every_point(simulate, self.belief, self.slots, self.setting)
            joint *= self.belief.weights
        else:
            joint = simulate(self.channels) @ self.nodes.spread
        return joint

    def scorer(self, simulate: Simulation, estimates: Array) -> Scorer:
        """Scores a finished circuit with these estimates, on other nodes of the same model."""

        def chances(belief: Belief) -> Array:
            return _at_every_point(simulate, belief, self.slots, self.setting)

        def scorer(belief: Belief) -> float:
            nodes = None
            if self.nodes is not None and len(belief.points) > _MOST_NODES:
                nodes = find_nodes(belief, self.slots, self.setting, _MOST_NODES)
            if nodes is None:
                return mean_cost(belief, estimates, chances)
            joint = simulate(nodes.channels) @ nodes.spread
            return float(np.vdot(joint, costs_of(belief, estimates)))

        return scorer

    def answer(self, simulate: Simulation) -> Earnings:
        """The best estimates and their exact gain."""
        return self.payoff.answer(self.belief, self.joint(simulate))

    def value(self, family: Family, x: Array) -> tuple[float, Array]:
        """The gain and its gradient."""
        features = self.payoff.features
        moments, back = family.run(x, self.channels, features)
        gain, payoffs = self.payoff.best(moments)
        self.spent += family.work(*features.shape)
        return gain, back(payoffs)

    def climb(
        self,
        family: Family,
        x: Array,
        pace: Pace,
        penalty: Penalty | None = None,
        watch: Callable[[float], None] | None = None,
    ) -> Point:
        """Maximise the gain less any `penalty`, by L-BFGS. `watch` is shown it after each step."""
        best = Point(x, -np.inf)
        path = []
        scale = 0.0

        def loss(x: Array) -> tuple[float, Array]:
            nonlocal best, scale
            gain, slope = self.value(family, x)
            scale = scale or max(gain, self.payoff.floor)
            if penalty:
                cost, rise = penalty(x)
                gain, slope = gain - cost, slope - rise
            if gain > best.gain:
                best = Point(x.copy(), gain)
            return -gain / scale, slope / -scale

        def check_progress(_: Array) -> None:
            path.append(best.gain)
            if watch:
                watch(best.gain)
            rise = best.gain - path[-_WINDOW - 1] if len(path) > _WINDOW else np.inf
            stalled = rise <= pace.tolerance * abs(best.gain) + self.payoff.floor
            if stalled or best.gain + pace.hope * rise < pace.target or best.gain >= pace.enough:
                raise StopIteration

        options = {"maxiter": pace.steps, "maxfun": 2 * pace.steps, "maxcor": _MEMORY}
        options |= {"ftol": 0, "gtol": 0}
        scipy.optimize.minimize(
            loss, x, jac=True, method="L-BFGS-B", callback=check_progress, options=options
        )
        return best

"""Sharing a round's shots among the candidates, and then among as few of them as it may have.

The cost is convex in the shots. They are found by multiplicative updates: each candidate's shots
are multiplied by a power of its gain over its threshold. Most candidates die out on the way. The
least useful of the rest are then dropped one by one.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.controller.design.batches.local import LocalCost
from metroloop.controller.design.batches.risks import Risks
from metroloop.controller.design.batches.sharing.allowances import Allowance

#: The updates that are made from an even start.
_UPDATES = 50
#: The updates that are made after a candidate was dropped.
_UPDATES_AFTER_DROP = 6
#: Each candidate's power starts here. It adapts as in Rprop, since risks are exponential and would
#: overshoot with any one power.
_FIRST_POWER = 0.5
#: The power grows by this factor while the candidate's shots keep moving the same way.
_GROW = 1.3
#: It shrinks by this factor when they turn round.
_SHRINK = 0.5
#: It never exceeds this.
_MOST_POWER = 30.0
#: No update changes the logarithm of any shots by more than this.
_LONGEST_STEP = 0.7
#: A candidate has died out once it is still losing with fewer shots than the first of these, and
#: with a smaller share of the round than the second.
_DEAD_SHOTS = 0.2
_DEAD_SHARE = 2e-4
#: Taking candidates out copies the tables, so it waits until less than this share is alive.
_WORTH_REMOVING = 0.8
#: A circuit has to take this share off the cost to be worth its place, even if there is room.
_WORTH_A_CIRCUIT = 0.003
#: While there are more candidates than this, several are dropped at a time.
_ONE_BY_ONE = 60
#: Two are not dropped together if what they tell has this correlation or more.
_ALIKE = 0.5


@dataclass(frozen=True, eq=False)
class Allocation:
    """Some candidates with their `shots`, which need not be whole. `chosen` has their places among
    all the candidates, and the other fields describe only those."""

    local: LocalCost
    risks: Risks
    allowance: Allowance
    chosen: Array
    shots: Array

    @classmethod
    def best(cls, local: LocalCost, risks: Risks, allowance: Allowance) -> Self:
        """The allocation of least cost, with no limit on the number of circuits."""
        count = len(allowance.prices)
        even = allowance.scaled(1 / (count * allowance.prices))
        return cls(local, risks, allowance, np.arange(count), even)._updated(_UPDATES)

    @property
    def cost(self) -> float:
        return self._value_and_gains()[0]

    @property
    def gains(self) -> Array:
        return self._value_and_gains()[1]

    def gains_at(self, shots: Array) -> Array:
        return replace(self, shots=shots).gains

    @property
    def price(self) -> float:
        return float(self.shots.dot(self.allowance.prices))

    def _value_and_gains(self) -> tuple[float, Array]:
        width, for_width = self.local.value_and_gains(self.shots)
        risk, for_risk = self.risks.value_and_gains(self.shots)
        return width + risk, np.maximum(for_width + for_risk, 0) + 1e-300

    def _among(self, kept: Array) -> Self:
        allowance = self.allowance.among(kept)
        shots = allowance.scaled(self.shots[kept])
        return type(self)(
            self.local.among(kept), self.risks.among(kept), allowance, self.chosen[kept], shots
        )

    def _updated(self, updates: int) -> Self:
        found = self
        powers = np.full(len(self.shots), _FIRST_POWER)
        last_pulls = np.zeros(len(self.shots))
        for _ in range(updates):
            cost, gains = found._value_and_gains()
            pulls = np.log(gains / found.allowance.thresholds(found.shots, cost, gains))
            powers *= np.where(pulls * last_pulls < 0, _SHRINK, _GROW)
            powers = np.minimum(
                powers, np.minimum(_MOST_POWER, _LONGEST_STEP / (abs(pulls) + 1e-9))
            )
            shots = found.allowance.scaled(found.shots * np.exp(powers * pulls))
            found = replace(found, shots=shots)
            last_pulls = pulls
            is_small = (shots < _DEAD_SHOTS) & (found.allowance.shares(shots) < _DEAD_SHARE)
            is_alive = ~(is_small & (pulls < 0))
            if 0 < is_alive.sum() < _WORTH_REMOVING * len(shots):
                found = found._among(is_alive)
                powers = powers[is_alive]
                last_pulls = pulls[is_alive]
        return found

    def merits(self, shots: Array) -> Array:
        """The logarithm of what is minimised, for each of (allocations, candidates) shots."""
        costs = self.local.values(shots) + self.risks.values(shots)
        return self.allowance.merit(costs, shots.dot(self.allowance.prices))

    def _without_each(self) -> tuple[Array, Array]:
        """The (candidates, candidates) shots whose row e does without candidate e, and for each row
        the *regret*: by how much it worsens the merit.

        The candidate's share goes to all the others, or to the one that could then do most against
        the risks, whichever is better.
        """
        shots = self.shots
        count = len(self.shots)
        shares = self.allowance.shares(shots)
        dropped = shots * (1 - np.eye(count))
        to_all = dropped / np.maximum(1 - shares, 1e-12)[:, None]
        shots_a_share = shots / shares
        gains = self.risks.gains(dropped) * shots_a_share
        np.fill_diagonal(gains, -1)
        recipients = gains.argmax(axis=1)
        to_one = dropped.copy()
        to_one[np.arange(count), recipients] += shares * shots_a_share[recipients]
        merits = self.merits(np.vstack([shots, to_all, to_one]))
        by_all, by_one = (merits[1:] - merits[0]).reshape(2, count)
        return np.where((by_one < by_all)[:, None], to_one, to_all), np.minimum(by_all, by_one)

    def _without_idle(self, regrets: Array) -> Self:
        """Drop together all the candidates that have hardly any share and hardly any regret. They
        stay if they only make each other look useless, as the two mirror images on a rung of a
        ladder do."""
        is_kept = self.allowance.shares(self.shots) > _DEAD_SHARE
        is_kept |= regrets > _WORTH_A_CIRCUIT / len(regrets)
        if is_kept.all() or not is_kept.any():
            return self
        before, after = self.merits(np.vstack([self.shots, self.shots * is_kept]))
        return self._among(is_kept) if after - before < _WORTH_A_CIRCUIT else self

    def _without_many(self, regrets: Array, surplus: int) -> Self:
        """Drop several of the least useful candidates, no two of which stand in for each other."""
        count = len(regrets)
        traces = self.local.fisher[..., 0, 0]
        profiles = np.hstack([traces / (traces.max() + 1e-300), self.risks.distances])
        profiles -= profiles.mean(axis=1, keepdims=True)
        profiles /= np.linalg.norm(profiles, axis=1, keepdims=True) + 1e-300
        dropped: list[int] = []
        for place in np.argsort(regrets)[: count // 3].tolist():
            if dropped and len(dropped) >= surplus and regrets[place] > _WORTH_A_CIRCUIT / 2:
                break
            if np.all(profiles[dropped] @ profiles[place] < _ALIKE):
                dropped.append(place)
        return self._among(~np.isin(np.arange(count), dropped))

    def pruned(self, circuits: int) -> Self:
        """The allocation with at most so many candidates, each of which is worth its place."""
        found = self
        while (count := len(found.shots)) > 1:
            without, regrets = found._without_each()
            worst = regrets.argmin()
            if count <= circuits and regrets[worst] > _WORTH_A_CIRCUIT:
                break
            if count > _ONE_BY_ONE:
                found = found._without_many(regrets, count - circuits)._updated(_UPDATES_AFTER_DROP)
                continue
            is_kept = np.arange(count) != worst
            found = replace(found, shots=without[worst])._among(is_kept)
            found = found._without_idle(regrets[is_kept])._updated(_UPDATES_AFTER_DROP)
        return found._updated(_UPDATES // 2)

"""The parts of a target's error bar, and what they say about taking more shots."""

from collections.abc import Iterator

import numpy as np

from metroloop.compiler.quantities import amount
from metroloop.controller.inference.bench.bench import bench_of
from metroloop.controller.inference.bench.knowledge import STATISTICAL
from metroloop.controller.inference.regions import uncertainty
from metroloop.controller.rounds.cures.caveat import Caveat, doubt, remark
from metroloop.controller.rounds.estimator import Estimator

#: More of the same shots are said not to help once imperfections hold this share of a variance.
_SYSTEMATIC = 2 / 3
#: An imperfection that is fitted this many standard deviations from its usual value is named. One
#: sound bench in fifty has one such among its ten.
_UNUSUAL = 3.0
#: Beyond this many, it stands in for something that the model lacks.
_IMPLAUSIBLE = 6.0


def error_budget(target: Estimator) -> dict[str, list[float]]:
    total = uncertainty(target.belief)
    bench = bench_of(target.problem)
    knowledge = target.posterior.bench_knowledge
    if bench is None or knowledge is None:
        return {STATISTICAL: total.tolist()}
    return knowledge.budget(bench.keys, total)


def bench_caveats(target: Estimator) -> Iterator[Caveat]:
    """That imperfections limit the error bar, or are larger than was allowed for."""
    bench = bench_of(target.problem)
    knowledge = target.posterior.bench_knowledge
    if bench is None or knowledge is None:
        return
    remedies = {each.key: each.remedy for each in bench.imperfections}
    if limit := _limit(target, remedies):
        yield remark(limit)
    worst = int(np.abs(knowledge.scores).argmax())
    if (score := abs(knowledge.scores[worst])) > _UNUSUAL:
        key = bench.keys[worst]
        value = bench.values(knowledge.scores)[worst]
        yield (doubt if score > _IMPLAUSIBLE else remark)(
            f"the imperfection `{key}` is fitted as {value:.2g}, which is {score:.0f} times the "
            f"size that was allowed for; {remedies[key]}, or raise imperfections.{key}"
        )


def _limit(target: Estimator, remedies: dict[str, str]) -> str | None:
    """Words on the parameter of which imperfections hold the largest share, if that is most."""
    variances = {key: np.square(parts) for key, parts in error_budget(target).items()}
    statistical = variances.pop(STATISTICAL)
    systematic = np.sum([*variances.values()], axis=0)
    shares = systematic / (systematic + statistical + np.finfo(float).tiny)
    place = int(shares.argmax())
    wanted = target.problem.run.precision
    is_out_of_reach = wanted is not None and systematic.sum() > wanted**2
    if shares[place] < _SYSTEMATIC and not is_out_of_reach:
        return None
    parameters = target.problem.model.parameters
    floor = float(np.sqrt(systematic[place]))
    key = max(variances, key=lambda key: variances[key][place])
    goal = "reach run.precision" if is_out_of_reach else "help much"
    return (
        f"more of these shots cannot {goal}: imperfections leave {parameters.names[place]} unsure "
        f"by ± {amount(floor, floor, parameters.theta_units[place])}, most of all `{key}`. To "
        f"lower that, {remedies[key]}; if it is known to be small, state it as imperfections.{key}"
    )

"""Which designer a problem gets on a device."""

from functools import partial

from metroloop.compiler.problem.discrimination import Discrimination
from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.design.batches.designer import BatchDesigner
from metroloop.controller.design.batches.timetables import WithTimetables
from metroloop.controller.design.designer import (
    Designer,
    FixedDesigner,
    GreedyDesigner,
    OddsDesigner,
)
from metroloop.controller.design.diligence import Diligence
from metroloop.controller.design.ensemble.apparatus import EnsembleApparatus
from metroloop.controller.design.ensemble.designer import EnsembleDesigner
from metroloop.controller.design.hindrances.designer import PastHindrances
from metroloop.controller.design.hindrances.visibility import hindrances_of
from metroloop.controller.design.policies.selection import (
    adaptive_policy,
    batch_policy,
    fixed_policy,
)
from metroloop.controller.design.purposes.base import DesignContext
from metroloop.controller.inference.bench.bench import bench_of
from metroloop.controller.problem import Problem


def designer_for(problem: Problem, apparatus: Apparatus, diligence: Diligence) -> Designer:
    if isinstance(apparatus, EnsembleApparatus):
        return EnsembleDesigner(problem, apparatus)
    designer_of = partial(_designer_for_theta, apparatus=apparatus, diligence=diligence)
    if hindrances_of(problem.model) and problem.run.policy != "fixed":
        return PastHindrances(problem, apparatus, diligence, designer_of)
    return designer_of(problem)


def _designer_for_theta(problem: Problem, apparatus: Apparatus, diligence: Diligence) -> Designer:
    # The designers of single circuits rank settings by their Choi matrices.
    if problem.run.designs_batches or problem.channel.is_bare:
        return _batch_designer(problem, apparatus, diligence)
    if problem.run.policy == "fixed":
        policy = fixed_policy(problem, apparatus, diligence)
        return FixedDesigner(DesignContext(problem, apparatus, diligence, policy))
    policy = adaptive_policy(problem, apparatus, diligence)
    context = DesignContext(problem, apparatus, diligence, policy)
    if isinstance(problem.cost, Discrimination):
        return OddsDesigner(context)
    if bench_of(problem) is None or problem.slots.copies > 1:
        return GreedyDesigner(context)
    batch_designer = partial(_batch_designer, apparatus=apparatus, diligence=diligence)
    return WithTimetables(context, GreedyDesigner(context), batch_designer)


def _batch_designer(problem: Problem, apparatus: Apparatus, diligence: Diligence) -> Designer:
    policy = batch_policy(problem, apparatus, diligence)
    return BatchDesigner(DesignContext(problem, apparatus, diligence, policy))

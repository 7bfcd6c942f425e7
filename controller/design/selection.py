"""Which designer a problem gets on a device."""

from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.design.batches.designer import BatchDesigner
from metroloop.controller.design.designer import Designer, FixedDesigner, GreedyDesigner
from metroloop.controller.design.diligence import Diligence
from metroloop.controller.design.policies.selection import (
    adaptive_policy,
    batch_policy,
    fixed_policy,
)
from metroloop.controller.design.purposes.base import DesignContext
from metroloop.controller.problem import Problem


def designer_for(problem: Problem, apparatus: Apparatus, diligence: Diligence) -> Designer:
    # The designers of single circuits rank settings by their Choi matrices.
    if problem.run.designs_batches or problem.channel.is_bare:
        policy = batch_policy(problem, apparatus, diligence)
        return BatchDesigner(DesignContext(problem, apparatus, diligence, policy))
    if problem.run.policy == "fixed":
        policy = fixed_policy(problem, apparatus, diligence)
        return FixedDesigner(DesignContext(problem, apparatus, diligence, policy))
    policy = adaptive_policy(problem, apparatus, diligence)
    return GreedyDesigner(DesignContext(problem, apparatus, diligence, policy))

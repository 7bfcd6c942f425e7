"""Which care a designer takes of the light, on a device that counts photons."""

from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.design.designer import Designer
from metroloop.controller.design.light.interleaving import Interleaved
from metroloop.controller.design.light.references import WithReferences
from metroloop.controller.problem import Problem


def minding_the_light(problem: Problem, apparatus: Apparatus, designer: Designer) -> Designer:
    levels = apparatus.runs_circuits and apparatus.device.detector().photons
    if not levels or problem.run.policy == "fixed":
        return designer
    if problem.run.designs_batches:
        # The jobs of a chip must keep the shots by which they share a layer.
        return designer if problem.run.targets else Interleaved(problem, max(levels), designer)
    if problem.slots.copies > 1 or problem.channel.is_bare:
        return designer
    return WithReferences(problem, apparatus, designer)

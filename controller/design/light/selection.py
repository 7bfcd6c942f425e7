"""Which care a designer takes of the light, on a device that counts photons."""

from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.design.designer import Designer
from metroloop.controller.design.light.interleaving import Interleaved
from metroloop.controller.problem import Problem


def minding_the_light(problem: Problem, apparatus: Apparatus, designer: Designer) -> Designer:
    levels = apparatus.runs_circuits and apparatus.device.detector().photons
    # The jobs of a chip must keep the shots by which they share a layer.
    if levels and problem.run.designs_batches and not problem.run.targets:
        return Interleaved(problem, max(levels), designer)
    return designer

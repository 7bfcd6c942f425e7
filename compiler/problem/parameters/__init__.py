"""A problem's unknowns: their names, units and roles, and their one joint prior."""

from metroloop.compiler.problem.parameters.joint import Joint, Part
from metroloop.compiler.problem.parameters.named import Parameter, Parameters, Role

__all__ = ["Joint", "Parameter", "Parameters", "Part", "Role"]

"""Which policy a problem gets on a device."""

from metroloop.compiler.circuits.native import FIXED_PULSES
from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.design.diligence import Diligence
from metroloop.controller.design.policies.anew import SearchPolicy, SeesawPolicy
from metroloop.controller.design.policies.ascent import AscentPolicy
from metroloop.controller.design.policies.base import Policy
from metroloop.controller.design.policies.lasting import LastingPolicy
from metroloop.controller.design.policies.pulsed import PulsedPolicy
from metroloop.controller.design.policies.tuned import SplittingPolicy, TunedPolicy
from metroloop.controller.problem import Problem

#: A lasting tester is judged by two uses of it, which is quick up to a qutrit's size.
_LASTING_DIMENSION = 9
#: The levels of two qubits.
_PAIR = 4


def is_pulsed(problem: Problem, apparatus: Apparatus) -> bool:
    """Whether a circuit is nothing but one-qubit gates before and after the slot."""
    strategy = problem.strategy
    slots = problem.slots
    is_pair = slots.copies == 1 and slots.input_dim == slots.output_dim == _PAIR
    is_local = strategy.gates == 0 and strategy.method == "auto" and apparatus.runs_circuits
    return strategy.limits_pulses or (is_pair and is_local)


def counts_pulses(problem: Problem, apparatus: Apparatus) -> bool:
    """Whether a lone qubit is played with fixed pulses, so that of all the testers that are about
    equally good the one with the fewest pulses is wanted."""
    slots = problem.slots
    is_lone_qubit = slots.copies == 1 and slots.input_dim == slots.output_dim == 2
    return (
        is_lone_qubit
        and [*apparatus.ansatzes] == [0]
        and problem.strategy.method == "auto"
        and apparatus.runs_circuits
        and apparatus.capabilities.one_qubit_gates in FIXED_PULSES
    )


def needs_tuning(problem: Problem, apparatus: Apparatus) -> bool:
    """Whether exact circuits have more two-qubit gates than are allowed, or than noise leaves
    worthwhile."""
    strategy = problem.strategy
    slots = problem.slots
    if strategy.method != "auto" or not apparatus.runs_circuits:
        return False
    if slots.copies > 1:
        return strategy.gates is not None or apparatus.device.has_gate_noise
    return strategy.gates is not None and slots.probe_qubits + max(apparatus.ansatzes) > 1


def adaptive_policy(problem: Problem, apparatus: Apparatus, diligence: Diligence) -> Policy:
    if needs_tuning(problem, apparatus) and problem.slots.copies > 1:
        return SplittingPolicy(problem, apparatus)
    return batch_policy(problem, apparatus, diligence)


def batch_policy(problem: Problem, apparatus: Apparatus, diligence: Diligence) -> Policy:
    """Every experiment has all the copies, since none can wait for another's outcome."""
    if counts_pulses(problem, apparatus):
        return PulsedPolicy(problem, apparatus)
    return _special_policy(problem, apparatus) or AscentPolicy(problem, apparatus, diligence)


def fixed_policy(problem: Problem, apparatus: Apparatus, diligence: Diligence) -> Policy:
    """The policy for the one experiment that a run with `policy = "fixed"` always plays."""
    slots = problem.slots
    is_small = slots.copies == 1 and slots.dim <= _LASTING_DIMENSION
    usual = LastingPolicy if is_small else AscentPolicy
    return _special_policy(problem, apparatus) or usual(problem, apparatus, diligence)


def _special_policy(problem: Problem, apparatus: Apparatus) -> Policy | None:
    if is_pulsed(problem, apparatus):
        return PulsedPolicy(problem, apparatus)
    if needs_tuning(problem, apparatus):
        return TunedPolicy(problem, apparatus)
    if problem.strategy.method == "seesaw":
        return SeesawPolicy(problem, apparatus)
    if problem.slots.kind == "general":
        return SearchPolicy(problem, apparatus)
    return None

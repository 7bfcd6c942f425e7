"""Every figure beside its baseline, measured in one run.

python benchmarks/run.py           # all parts, which takes hours
python benchmarks/run.py online    # or any of those named in PARTS
"""

import argparse
import os
import platform
import tempfile

import bias
import chips
import clocks
import cold_start
import correction
import cures
import decisions
import ensembles
import experiments
import few_rounds
import frequency
import heisenberg
import honesty
import kernels
import knobs
import mechanisms
import offline
import overlap
import own_models
import pulsed_experiments
import python_cost
import quality
import real_qubits
import reports
import scale
import scans
import sequences
import tracking
import tuning
import wall_clock
import watching

PARTS = {
    "phase": heisenberg.phase,
    "su2": heisenberg.su2,
    "sx": heisenberg.sx,
    "levelling": heisenberg.levelling,
    "correction": correction.limit,
    "correction-noise": correction.noisy_gates,
    "break-even": correction.break_even,
    "no-code": correction.no_code,
    "frequency": frequency.errors,
    "rounds": few_rounds.errors,
    "equal-shots": few_rounds.equal_shots,
    "angles": few_rounds.several_parameters,
    "qibocal": real_qubits.beside_qibocal,
    "real-qubits": real_qubits.honesty,
    "more-shots": real_qubits.with_more_shots,
    "real-time": real_qubits.processor_time,
    "real-pulses": pulsed_experiments.on_real_pulses,
    "experiments": experiments.beside_qiskit_experiments,
    "wall-clock": wall_clock.wall_clock,
    "chip": chips.beside_parallel_experiment,
    "chip-growth": chips.growth,
    "chip-backend": chips.fake_backend,
    "line": knobs.line,
    "odmr": knobs.odmr,
    "ac": sequences.amplitude,
    "echo": knobs.echo,
    "calibrations": knobs.calibrations,
    "own-models": own_models.own_models,
    "steady": tracking.steady,
    "jumps": tracking.jumps,
    "switching": tracking.switching,
    "batch-faults": few_rounds.wrong_models,
    "design": few_rounds.design_time,
    "faults": honesty.faults,
    "cures": cures.cures,
    "executors": overlap.executors,
    "drift-mechanisms": overlap.drift,
    "coverage": honesty.coverage,
    "bias": bias.large_rounds,
    "repeats": heisenberg.decisions,
    "processor": frequency.processor,
    "online": decisions.decisions,
    "quality": quality.quality,
    "cost": python_cost.python_cost,
    "mechanisms": mechanisms.mechanisms,
    "kernels": kernels.kernels,
    "scans": scans.scans,
    "reports": reports.reports,
    "circuits": tuning.circuits,
    "tuned": tuning.rounds,
    "combs": tuning.combs,
    "fisher": tuning.fisher,
    "ensembles": ensembles.optima,
    "twists": ensembles.twists,
    "ensemble-shots": clocks.shots,
    "clock": clocks.clock,
    "cold": cold_start.cold_start,
    "watch": watching.watching,
    "startup": offline.startup,
    "solve": offline.solves,
    "studies": scale.studies,
    "long": scale.long_run,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART")
    names = parser.parse_args().parts or list(PARTS)
    if unknown := set(names) - set(PARTS):
        parser.error(f"unknown parts: {', '.join(unknown)}")
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for name in names:
            print(f"\n## {name}", flush=True)
            PARTS[name]()

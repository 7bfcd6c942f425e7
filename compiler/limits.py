"""The stated limits. Each is far above real use and has a quick refusal where it applies."""

MEBIBYTE = 2**20

PROBLEM_FILE_BYTES = MEBIBYTE
SAMPLES_FILE_BYTES = 256 * MEBIBYTE
PARTICLES = 2_000_000
PARAMETERS = 16
SHOTS = 10_000_000
#: Jobs in a round, for each target.
CIRCUITS = 1000
#: Qubits or pairs of one run.
TARGETS = 20_000
#: Particles of all targets together: the default for the most targets, in about 8 GB.
CHIP_PARTICLES = 60_000_000
#: Jobs in one message, for an adapter that takes batches and states no limit of its own.
BATCH_JOBS = 1_000_000
ROUNDS = 1_000_000_000
TIMES = 256
#: Uses in a row. With a control after each, that many still fit in a job that spells them out.
REPEATS = 100_000
#: Levels of a probe whose uses are repeated. Their transfer matrices take levels⁸ numbers.
REPEATED_LEVELS = 9
GATES = 10_000_000
#: The rows of a recorded scan.
SCAN_ROWS = 1_000_000
#: The gates in one `prepare` or `measure` cell of a scan.
CELL_GATES = 10_000
#: A device's qubits are numbered from 0 to one less than this.
DEVICE_QUBITS = 2**16
#: The gates in all the different cells of one column. Each takes about 200 bytes.
COLUMN_GATES = 2_000_000
#: The gates and repeats of all a scan's different circuits. Each takes 8 bytes.
SCAN_STEPS = 100_000_000
PLAN_NODES = 100_000
PLAN_BYTES = 512 * MEBIBYTE
STUDY_NODES = 200_000
TRAJECTORIES = 10_000_000
#: Jobs lost in a row, after which the device is taken to be broken.
LOST_JOBS = 1000
#: What a device may send. Jobs are larger: a four-copy circuit has 10^5 gates.
MESSAGE_BYTES = 4 * MEBIBYTE
JOB_BYTES = 128 * MEBIBYTE
#: Side of a tester's matrices, (d_in d_out)^copies.
TESTER_DIMENSION = {"parallel": 256, "sequential": 256, "general": 81}
#: A sequential comb too long for a tester's matrices is simulated instead, on a small register.
LONG_COPIES = 32
LONG_ANCILLAS = 3
LONG_QUBITS = 5
#: Levels of a single probe with no ancilla, which `solve` holds as Kraus operators.
PROBE_LEVELS = 128
#: Atoms of an ensemble: with no noise but what they share, and under independent dephasing.
ATOMS = 2000
DEPHASED_ATOMS = 128
#: The same if each atom can decay or be depolarized, or if there are twists and independent noise.
NOISY_ATOMS = 64
#: The same with twists and no independent noise.
TWISTED_ATOMS = 256
#: The same in a run.
RUN_ATOMS = 128
#: Twists on each side of the slot.
TWISTS = 8
#: Distinct points of a prior that is to be discriminated.
HYPOTHESES = 32
#: Side of the semidefinite block of a bound.
BOUND_DIMENSION = 512
#: Qubits of a circuit whose noise is followed gate by gate.
NOISY_QUBITS = 6

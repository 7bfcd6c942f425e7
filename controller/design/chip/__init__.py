"""A run's targets: which qubits each has, and how their jobs share the device's time."""

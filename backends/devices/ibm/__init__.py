"""IBM Quantum: submitting jobs, and what they cost."""

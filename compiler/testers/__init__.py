"""Strategy classes, the solvers that search them, and the bounds that prove the result."""

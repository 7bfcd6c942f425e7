"""Every kind of channel. Importing a class is what makes its kind known."""

from metroloop.compiler.problem.channels import (  # noqa: F401
    decoupling,
    lindblad,
    pairs,
    python,
    relaxation,
    resonances,
    rotations,
)

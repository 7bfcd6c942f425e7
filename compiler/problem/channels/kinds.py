"""Every kind of channel. Importing a class is what makes its kind known."""

from metroloop.compiler.problem.channels import lindblad, python, relaxation, rotations  # noqa: F401

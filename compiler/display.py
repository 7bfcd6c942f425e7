"""Lets results show themselves in a notebook, though their layers know nothing of figures."""

from collections.abc import Callable

_drawers: list[Callable[[object], str | None]] = []


class Shown:
    """A result that a notebook shows as a small table and plot."""

    @staticmethod
    def draw_with(drawer: Callable[[object], str | None]) -> None:
        """Set the function that turns any such result into HTML."""
        _drawers[:] = [drawer]

    def _repr_html_(self) -> str | None:
        return _drawers[0](self) if _drawers else None

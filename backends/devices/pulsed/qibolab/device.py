"""The [device] section for a Qibolab platform, and how that is found."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self

from metroloop.backends.devices.pulsed.base import PulsedDevice
from metroloop.backends.devices.pulsed.fillings import SlotName
from metroloop.compiler.errors import InputError, in_words
from metroloop.compiler.problem.model import Model
from metroloop.compiler.schema import user_code
from metroloop.compiler.schema.files import Files
from metroloop.compiler.schema.keys import Counts, choice, each, within
from metroloop.compiler.testers.strategy import Slots

if TYPE_CHECKING:
    from metroloop.backends.devices.pulsed.qibolab.adapter import QibolabAdapter

#: The variable that lists the folders in which Qibolab looks for a platform's name.
_SEARCH_PATH = "QIBOLAB_PLATFORMS"


def _as_reference(platform: Any) -> Any:
    return os.fspath(platform) if isinstance(platform, os.PathLike) else platform


def _is_function(reference: str) -> bool:
    """A folder on Windows has a colon too."""
    return ".py:" in reference or reference.startswith(user_code.IN_CODE)


class QibolabDevice(PulsedDevice):
    """`platform` is a name that Qibolab finds, a platform's folder, "file.py:function", or in
    Python a function or a `Platform` itself.

    Qubits keep their numbers. If any has a name instead, all are numbered in the platform's order.
    `probe` pins those of the slot.
    """

    kind: ClassVar[str] = "qibolab"

    platform: Annotated[Any, _as_reference]
    slot: Annotated[SlotName, choice(SlotName)] | None = None
    probe: Annotated[Counts, each(within(0), empty=True)] = ()

    @classmethod
    def _from_keys(cls, keys: dict[str, Any], files: Files) -> Self:
        reference = keys.get("platform")
        if isinstance(reference, str) and _is_function(reference):
            keys = user_code.resolve(keys, cls.section, "platform", files)
        elif isinstance(reference, str) and (files.folder / reference / "platform.py").is_file():
            keys = keys | {"platform": files.folder / reference}
        return cls(**keys)

    def files(self) -> dict[str, bytes]:
        return user_code.sources_of(self.platform)

    def open(self, model: Model, slots: Slots, seed: int) -> "QibolabAdapter":
        try:
            import qibolab  # noqa: F401
        except ImportError:
            raise InputError("device.kind: qibolab needs metroloop's `qibolab` extra") from None
        from metroloop.backends.devices.pulsed.qibolab.adapter import QibolabAdapter

        return QibolabAdapter(self, self._find_platform, model, slots, seed)

    def _find_platform(self) -> Any:
        from qibolab import Platform

        platform = self.platform
        if isinstance(platform, str) and _is_function(platform):
            platform = user_code.UserCode(platform, Files())
        try:
            if isinstance(platform, str):
                platform = _created(platform)
            elif callable(platform):
                platform = platform()
        except Exception as error:
            raise InputError(
                f"device.platform: it could not be loaded: {in_words(error)}"
            ) from error
        if not isinstance(platform, Platform):
            raise InputError(
                'device.platform: expected a platform\'s name or folder, or "file.py:function" '
                f"that returns a Platform, got {platform!r:.80}"
            )
        return platform


def _created(name: str) -> Any:
    """Qibolab loads a folder only from its search path, so the folder's parent is put on that."""
    from qibolab import create_platform

    folder = Path(name).absolute()
    if not (folder / "platform.py").is_file():
        return create_platform(name)
    before = os.environ.get(_SEARCH_PATH)
    os.environ[_SEARCH_PATH] = str(folder.parent)
    try:
        return create_platform(str(folder))
    finally:
        if before is None:
            del os.environ[_SEARCH_PATH]
        else:
            os.environ[_SEARCH_PATH] = before

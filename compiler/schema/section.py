"""One section of a problem: frozen, validated, and the same in a file as in code."""

import datetime
import inspect
from collections.abc import Mapping
from dataclasses import FrozenInstanceError
from pathlib import PurePath
from typing import Annotated, Any, ClassVar, NamedTuple, Never, Self, get_args, get_origin

import numpy as np

from metroloop.compiler.errors import InputError, expected_names
from metroloop.compiler.schema.files import Files
from metroloop.compiler.schema.keys import Reader, read_whole
from metroloop.compiler.schema.text import normal_name, parse_number
from metroloop.compiler.schema.user_code import describe

_REQUIRED = inspect.Parameter.empty


class _Key(NamedTuple):
    """How one key of a section is read: by each of the `readers` in turn."""

    readers: tuple[Reader, ...]
    optional: bool
    default: Any

    @classmethod
    def of(cls, annotation: Any, default: Any) -> Self:
        """Build a key from its annotation: one of the types in `keys`, alone or with `| None`."""
        optional = get_origin(annotation) is not Annotated
        annotated = get_args(annotation)[0] if optional else annotation
        return cls(annotated.__metadata__, optional, default)

    def read(self, value: Any) -> Any:
        if value is _REQUIRED:
            raise InputError("this key is required")
        if value is None and self.optional:
            return None
        for reader in self.readers:
            value = reader(value)
        return value


def as_data(value: Any) -> Any:
    """A key's value in the types of JSON."""
    match value:
        case np.ndarray() | np.generic():
            return as_data(value.tolist())
        case None | str() | int() | float():
            return value
        case list() | tuple():
            return [as_data(entry) for entry in value]
        case Mapping():
            return {str(name): as_data(entry) for name, entry in value.items()}
        case Section():
            return value.to_table()
        case PurePath() | datetime.date() | datetime.time():
            return str(value)
    return describe(value)


class Section:
    """Base of every section. Its annotated fields are its keys.

    A subclass that sets `kind` becomes that kind in problem files.
    """

    section: ClassVar[str]
    #: Keys whose default gives way to other sections' settings. None leaves them unstated.
    yielding: ClassVar[tuple[str, ...]] = ()
    _keys: ClassVar[dict[str, _Key]] = {}
    __signature__: ClassVar[inspect.Signature]

    def __init_subclass__(cls) -> None:
        cls._keys = cls._keys | {
            name: _Key.of(annotation, getattr(cls, name, _REQUIRED))
            for name, annotation in inspect.get_annotations(cls).items()
            if get_origin(annotation) is not ClassVar  # type: ignore[comparison-overlap]
        }
        by_name = inspect.Parameter.KEYWORD_ONLY
        cls.__signature__ = inspect.Signature(
            [inspect.Parameter(name, by_name, default=k.default) for name, k in cls._keys.items()]
        )

    def __init__(self, /, *unnamed: Never, **keys: Any) -> None:
        if unnamed:
            raise TypeError(
                f"{type(self).__name__} takes its keys by name: {', '.join(self._keys)}"
            )
        keys = {
            k: value for k, value in keys.items() if value is not None or k not in self.yielding
        }
        vars(self)["_unstated"] = [name for name in self._keys if keys.get(name) is None]
        names = {"kind", *self._keys} if hasattr(self, "kind") else self._keys
        if "kind" in keys and "kind" not in self._keys:
            names = self._keys  # In code, the class is the kind.
        faults = [
            f"{self.section}.{name}: unknown key; {expected_names(name, names)}"
            for name in keys
            if name not in self._keys
        ]
        for name, key in self._keys.items():
            try:
                vars(self)[name] = key.read(keys.get(name, key.default))
            except InputError as error:
                faults.append(f"{self.section}.{name}: {error}")
        if faults:
            raise InputError("\n".join(faults))
        try:
            self._check()
        except InputError as error:
            raise InputError(f"{self.section}: {error}") from None

    def _check(self) -> None:
        """Raise an InputError if the keys, each of them valid, do not go together."""

    def is_stated(self, key: str) -> bool:
        """False for a key that was left out, and so has its default."""
        return key not in vars(self)["_unstated"]

    @classmethod
    def numeric_keys(cls) -> list[str]:
        """The keys that hold one real number."""
        return [name for name, key in cls._keys.items() if key.readers[0] is parse_number]

    @classmethod
    def whole_keys(cls) -> list[str]:
        """Those of the numeric keys that take only whole numbers."""
        return [name for name, key in cls._keys.items() if read_whole in key.readers]

    def keyed(self) -> dict[str, Any]:
        """Each key's value."""
        return {name: getattr(self, name) for name in self._keys}

    def __setattr__(self, name: str, value: object) -> None:
        raise FrozenInstanceError(f"cannot set {name}; use replace({name}=...) for a changed copy")

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and other.keyed() == self.keyed()

    def __hash__(self) -> int:
        return hash((type(self), *(v for v in self.keyed().values() if isinstance(v, tuple))))

    def __repr__(self) -> str:
        hidden = self.at_default()
        shown = [
            f"{name}={value!r}"
            for name, value in self.keyed().items()
            if name not in hidden and not isinstance(value, bytes)
        ]
        return f"{type(self).__name__}({', '.join(shown)})"

    @classmethod
    def kinds(cls) -> dict[str, type[Self]]:
        """The subclasses that problem files can name."""
        found: dict[str, type[Self]] = {}
        for subclass in cls.__subclasses__():
            if "kind" in vars(subclass):
                found[vars(subclass)["kind"]] = subclass
            found |= subclass.kinds()
        return found

    @classmethod
    def from_table(cls, table: Mapping[str, Any], files: Files) -> Self:
        """Build the section from its TOML table, choosing the subclass by `kind`."""
        if not (kinds := cls.kinds()):
            return cls._from_keys(dict(table), files)
        keys = dict(table)
        if "kind" not in keys:
            raise InputError(
                f"{cls.section}.kind: this key is required; {expected_names('', kinds)}"
            )
        return cls._kind_named(keys.pop("kind"))._from_keys(keys, files)

    @classmethod
    def _kind_named(cls, kind: object) -> type[Self]:
        name = normal_name(str(kind))
        kinds = cls.kinds()
        if name not in kinds:
            hint = expected_names(name, kinds)
            raise InputError(f"{cls.section}.kind: unknown kind {kind!r:.80}; {hint}")
        return kinds[name]

    @classmethod
    def _from_keys(cls, keys: dict[str, Any], files: Files) -> Self:
        """Kinds that refer to files read them here."""
        return cls(**keys)

    def to_table(self) -> dict[str, Any]:
        """The inverse of `from_table`, in JSON's types."""
        kind = {"kind": name} if (name := getattr(self, "kind", None)) else {}
        return kind | {name: as_data(v) for name, v in self.keyed().items() if v is not None}

    def at_default(self) -> set[str]:
        """The keys whose value is their default."""
        return {name for name, key in self._keys.items() if getattr(self, name) == key.default}

    def files(self) -> dict[str, bytes]:
        """The content of each file that the table names."""
        return {}

    def replace(self, **keys: Any) -> Self:
        """A validated copy with some keys changed. A new `kind` keeps the keys that it shares."""
        kind = type(self)
        kept = {k: v for k, v in self.keyed().items() if self.is_stated(k)}
        if "kind" in keys and "kind" not in self._keys:
            base = next(c for c in kind.__mro__ if "section" in vars(c) and issubclass(c, Section))
            kind = base._kind_named(keys.pop("kind"))  # type: ignore[assignment]
            kept = {k: v for k, v in kept.items() if k in kind._keys.keys() - self.at_default()}
        return kind(**kept | keys)

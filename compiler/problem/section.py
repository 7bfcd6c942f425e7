"""One section of a problem: frozen, validated, and the same in a file as in code."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self, get_args

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
)

from metroloop.compiler import limits
from metroloop.compiler.errors import InputError, expected_names
from metroloop.compiler.problem.text import normal_name, parse_number, read_bytes


def _parse_count(value: object) -> int:
    if isinstance(value, int | np.integer) and not isinstance(value, bool):
        return int(value)
    try:
        if (number := parse_number(value)).is_integer():
            return int(number)
    except InputError:
        pass
    raise InputError(f"expected a whole number, got {value!r:.80}")


def _parse_numbers(value: object) -> tuple[float, ...]:
    items = value.tolist() if isinstance(value, np.ndarray) else value
    entries = items if isinstance(items, list | tuple) else [items]
    if not entries:
        raise InputError("expected a number or a list of numbers, got an empty list")
    return tuple(parse_number(entry) for entry in entries)


def _all_positive(values: tuple[float, ...]) -> tuple[float, ...]:
    if min(values) <= 0:
        raise InputError(f"expected values greater than 0, got {min(values):g}")
    return values


Number = Annotated[float, BeforeValidator(parse_number)]
Positive = Annotated[Number, Field(gt=0)]
Probability = Annotated[Number, Field(ge=0, le=1)]
Count = Annotated[int, BeforeValidator(_parse_count)]
#: A scalar for one parameter, or a list for several.
Numbers = Annotated[tuple[float, ...], BeforeValidator(_parse_numbers)]
Positives = Annotated[Numbers, AfterValidator(_all_positive)]


def choice(literal: Any) -> BeforeValidator:
    """Accept the names of a Literal type in any letter case, and suggest the nearest."""

    def parse(value: object) -> str:
        name = normal_name(str(value))
        if name not in get_args(literal):
            raise InputError(f"unknown value {value!r}; {expected_names(name, get_args(literal))}")
        return name

    return BeforeValidator(parse)


class Files:
    """The files that a problem refers to: a folder on disk, or copies kept with a run."""

    def __init__(self, folder: Path | None = None, stored: Mapping[str, bytes] | None = None):
        self.folder = (folder or Path()).absolute()
        self.stored = stored

    def exists(self, name: str) -> bool:
        return (self.folder / name).is_file() if self.stored is None else name in self.stored

    def read(self, name: str) -> bytes:
        if self.stored is None:
            return read_bytes(self.folder / name, max_bytes=limits.SAMPLES_FILE_BYTES)
        if name not in self.stored:
            raise InputError(f"no copy of {name} was stored")
        return self.stored[name]


class Section(BaseModel):
    """Base of every section. A subclass that sets `kind` becomes that kind in problem files."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", defer_build=True, arbitrary_types_allowed=True
    )
    section: ClassVar[str]

    def __init__(self, /, **keys: Any) -> None:
        try:
            super().__init__(**keys)
        except ValidationError as error:
            faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
            raise InputError("\n".join(self._explain(fault) for fault in faults)) from None

    @classmethod
    def _explain(cls, fault: Mapping[str, Any]) -> str:
        key = ".".join([cls.section, *map(str, fault["loc"][:1])])
        match fault["type"]:
            case "extra_forbidden":
                names = {"kind", *cls.model_fields} if hasattr(cls, "kind") else cls.model_fields
                return f"{key}: unknown key; {expected_names(fault['loc'][0], names)}"
            case "missing":
                return f"{key}: this key is required"
            case "value_error":
                return f"{key}: {fault['ctx']['error']}"
        wanted = fault["msg"].replace("Input should be", "expected")
        return f"{key}: {wanted}, got {fault['input']!r:.80}"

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
        name, kinds = normal_name(str(kind)), cls.kinds()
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
        return kind | self.model_dump(mode="json", exclude_none=True)

    def at_default(self) -> set[str]:
        """The keys whose value is their default."""
        keys = type(self).model_fields
        return {name for name, key in keys.items() if getattr(self, name) == key.default}

    def files(self) -> dict[str, bytes]:
        """The content of each file that the table names."""
        return {}

    def replace(self, **keys: Any) -> Self:
        """A validated copy with some keys changed. A new `kind` keeps the keys that it shares."""
        kind = type(self)
        kept = {name: getattr(self, name) for name in kind.model_fields}
        if "kind" in keys and "kind" not in kind.model_fields:
            base = next(c for c in kind.__mro__ if "section" in vars(c) and issubclass(c, Section))
            kind = base._kind_named(keys.pop("kind"))  # type: ignore[assignment]
            kept = {
                k: v for k, v in kept.items() if k in kind.model_fields.keys() - self.at_default()
            }
        return kind(**kept | keys)

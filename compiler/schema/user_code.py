"""Users' Python files, held as source so that run folders and remote workers have them too."""

import ast
import builtins
import hashlib
import inspect
import keyword
import sys
import types
from collections.abc import Callable, Iterable
from functools import cached_property
from pathlib import PurePosixPath
from typing import Annotated, Any

from metroloop.compiler.errors import InputError, in_words
from metroloop.compiler.schema.files import Files
from metroloop.compiler.schema.text import decode

#: How a table records a function that was passed as an object and so has no file.
IN_CODE = "<defined in code>"


class UserCode:
    """The object named by "file.py:name", with the modules it imports from beside its file."""

    def __init__(self, reference: str, files: Files) -> None:
        if reference.startswith(IN_CODE):
            raise InputError(
                f"the problem has a function that was defined in code ({reference}); "
                "in Python, pass the same problem to `load_run` or `resume` as `problem=`"
            )
        file, _, name = (part.strip() for part in reference.rpartition(":"))
        if not file or not name.isidentifier():
            raise InputError(f'expected "file.py:name", got {reference!r:.80}')
        self.file = file.replace("\\", "/")
        self.name = name
        self.folder = files.folder
        self.sources: dict[str, bytes] = {}
        self._collect(self.file, files)

    def _collect(self, file: str, files: Files) -> None:
        self.sources[file] = files.read(file)
        try:
            tree = ast.parse(decode(self.sources[file], file), file)
        except SyntaxError as error:
            raise InputError(f"{file}, line {error.lineno}: {error.msg}") from None
        for node in ast.walk(tree):
            modules = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            if isinstance(node, ast.ImportFrom) and node.module:
                modules = [node.module]
            for module in modules:
                sibling = _beside(file, module)
                if sibling not in self.sources and files.exists(sibling):
                    self._collect(sibling, files)

    def __repr__(self) -> str:
        return f"{self.file}:{self.name}"

    def __eq__(self, other: object) -> bool:
        same = isinstance(other, UserCode) and other.sources == self.sources
        return same and repr(other) == repr(self)

    def __hash__(self) -> int:
        return hash(repr(self))

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "target"}

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self.target(*arguments, **options)

    @cached_property
    def target(self) -> Callable[..., Any]:
        """The named object, from running the held source."""
        folder = str((self.folder / self.file).parent)
        sys.path.insert(0, folder)
        try:
            module = self._module(self.file, {})
        except Exception as error:
            raise InputError(f"{self.file} failed to load: {in_words(error)}") from error
        finally:
            sys.path.remove(folder)
        target: Callable[..., Any] | None = getattr(module, self.name, None)
        if not callable(target):
            raise InputError(f"{self.file} defines no function or class named '{self.name}'")
        return target

    def _module(self, file: str, loaded: dict[str, types.ModuleType]) -> types.ModuleType:
        """Run a held file as a module.

        Its imports of files beside it get the held copies, so that another problem's modules of the
        same names cannot stand in for them.
        """

        def held_first(name: str, *scope: Any, **options: Any) -> types.ModuleType:
            sibling = _beside(file, name)
            if sibling in self.sources:
                return self._module(sibling, loaded)
            return builtins.__import__(name, *scope, **options)

        if file not in loaded:
            name = f"metroloop_user_{hashlib.sha256(self.sources[file]).hexdigest()[:16]}"
            module = loaded[file] = sys.modules[name] = types.ModuleType(name)
            module.__file__ = str(self.folder / file)
            vars(module)["__builtins__"] = vars(builtins) | {"__import__": held_first}
            exec(compile(decode(self.sources[file], file), module.__file__, "exec"), vars(module))
        return loaded[file]


def _beside(file: str, module: str) -> str:
    return str(PurePosixPath(file).with_name(f"{module}.py"))


def resolve(keys: dict[str, Any], section: str, key: str, files: Files) -> dict[str, Any]:
    """`keys` with the reference under `key` read from the problem's own folder."""
    if not isinstance(keys.get(key), str):
        return keys
    try:
        return keys | {key: UserCode(keys[key], files)}
    except InputError as error:
        raise InputError(f"{section}.{key}: {error}") from None


def sources_of(function: Callable[..., Any]) -> dict[str, bytes]:
    """The files behind a function; none if it was passed as an object."""
    return dict(function.sources) if isinstance(function, UserCode) else {}


def keyword_arguments(
    function: Callable[..., Any], positional: int, others: Iterable[str]
) -> list[inspect.Parameter]:
    """The arguments of a function that can be given by name after `positional` others.

    If it has `**kwargs`, the names in `others` count as such arguments too.
    """
    target = function.target if isinstance(function, UserCode) else function
    try:
        arguments = list(inspect.signature(target).parameters.values())
    except (TypeError, ValueError):  # Compiled code may not say.
        return []
    found = [each for each in arguments[positional:] if each.kind is each.POSITIONAL_OR_KEYWORD]
    found += [each for each in arguments if each.kind is each.KEYWORD_ONLY]
    if any(each.kind is each.VAR_KEYWORD for each in arguments):
        named = {each.name.lower() for each in arguments}
        further = [name for name in others if name not in named and _can_be_argument(name)]
        found += [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY) for name in further]
    return found


def _can_be_argument(name: str) -> bool:
    return name.isidentifier() and not keyword.iskeyword(name)


def _parse_function(value: object) -> Callable[..., Any]:
    return value if callable(value) else UserCode(str(value), Files())


def describe(value: object) -> str:
    """How a table records a function, or any other object that is not plain data."""
    if isinstance(value, UserCode):
        return repr(value)
    return f"{IN_CODE} {getattr(value, '__qualname__', type(value).__name__)}"


#: A callable, or "file.py:name".
Function = Annotated[Callable[..., Any], _parse_function]

"""A user's model as source text, which goes into its cases' ids, to the workers, and into the store."""

import ast
import atexit
import importlib
import shutil
import sys
import tempfile
import traceback
from importlib.machinery import PathFinder
from importlib.util import decode_source, find_spec
from pathlib import Path

from sweep.errors import SettingError
from sweep.models.base import Reference

MAX_SOURCE_BYTES = 20_000_000


def _fault(problem: str) -> SettingError:
    return SettingError("model", problem)


def gather(name: str, folder: Path) -> Reference:
    """For `file.py:Name` or `package.module:Name`: the file or package, and the modules beside it that it imports."""
    place, _, class_name = name.rpartition(":")
    if place.endswith(".py"):
        top = folder / Path(place).expanduser()
        if not top.is_file():
            raise _fault(f"there is no file {top}. Paths are relative to the study file.")
        module = top.stem
    else:
        module, top = place, _locate(place.partition(".")[0], folder)
    root, sources, waiting = top.parent, {}, [top]
    is_installed = any(part in ("site-packages", "dist-packages") for part in root.parts)
    while waiting:
        found = waiting.pop()
        for path in sorted(found.rglob("*.py")) if found.is_dir() else [found]:
            if (relative := path.relative_to(root).as_posix()) not in sources:
                sources[relative] = _read(path)
                waiting += [] if is_installed else _neighbours(sources[relative], root)
        if sum(map(len, sources.values())) > MAX_SOURCE_BYTES:
            raise _fault(f"{top} has over {MAX_SOURCE_BYTES // 10**6} MB of source. Put the model in a small file.")
    return Reference(f"{module}:{class_name}", tuple(sorted(sources.items())), str(root))


def _locate(package: str, folder: Path) -> Path:
    spec = None
    if package.isidentifier():
        spec = PathFinder.find_spec(package, [str(folder), str(Path.cwd())])
        spec = spec if spec and spec.origin else find_spec(package) or spec
    if spec and spec.submodule_search_locations:
        return Path(next(iter(spec.submodule_search_locations)))
    if spec and spec.origin and spec.origin.endswith(".py"):
        return Path(spec.origin)
    raise _fault(f"there is no Python package '{package}'. Install it, or name a file as file.py:Name.")


def _read(path: Path) -> str:
    try:
        return decode_source(path.read_bytes())
    except (OSError, SyntaxError, UnicodeError) as error:
        raise _fault(f"cannot read {path} ({error}). Save it as UTF-8.") from None


def _neighbours(source: str, root: Path) -> list[Path]:
    try:
        nodes = list(ast.walk(ast.parse(source)))
    except (SyntaxError, ValueError):
        return []  # reported when it is imported
    names = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    names += [node.module for node in nodes if isinstance(node, ast.ImportFrom) and node.module and not node.level]
    tops = {name.partition(".")[0] for name in names} - {"sweep"}
    modules = [root / f"{top}.py" for top in tops if (root / f"{top}.py").is_file()]
    return modules + [root / top for top in tops if (root / top / "__init__.py").is_file()]


def _folder_with(reference: Reference) -> Path:
    """The original folder if it has this very source, so that files beside it are found; else a copy."""
    root = Path(reference.root)
    try:
        if all(_read(root / relative) == text for relative, text in reference.sources):
            return root
    except SettingError:
        pass
    copy = Path(tempfile.mkdtemp(prefix="sweep-model-"))
    atexit.register(shutil.rmtree, copy, ignore_errors=True)
    for relative, text in reference.sources:
        if not (path := copy / relative).resolve().is_relative_to(copy.resolve()):
            raise _fault(f"its stored source names a file outside its folder ({relative}). Use the study file.")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")
    return copy


def import_class(reference: Reference) -> type:
    """Always imports afresh, since one process may meet several versions of a model."""
    from sweep.models.interface import Model

    module_name, _, class_name = reference.name.rpartition(":")
    folder = str(_folder_with(reference))
    tops = {relative.partition("/")[0].removesuffix(".py") for relative, _ in reference.sources}
    if clash := tops & {*sys.stdlib_module_names, "sweep"}:
        raise _fault(f"'{clash.pop()}' is the name of another Python module. Rename the file.")
    for loaded in [name for name in sys.modules if name.partition(".")[0] in tops]:
        del sys.modules[loaded]
    sys.path.insert(0, folder)
    importlib.invalidate_caches()
    # Cached bytecode goes by a file's size and second, and would miss a quick edit.
    wrote, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    try:
        found = getattr(importlib.import_module(module_name), class_name, None)
    except (Exception, SystemExit) as error:
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename.startswith(folder)]
        place = f" at {frames[-1].filename}, line {frames[-1].lineno}" if frames else ""
        raise _fault(f"importing {module_name} fails{place}: {type(error).__name__}: {error}. Mend it.") from None
    finally:
        sys.dont_write_bytecode = wrote
        sys.path.append(sys.path.pop(sys.path.index(folder)))  # it stays, for imports made while solving
    if not (isinstance(found, type) and issubclass(found, Model)):
        raise _fault(f"{module_name} has no class {class_name} that derives from sweep.Model. Check the name.")
    return found

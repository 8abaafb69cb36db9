"""Reading a TOML config into the settings of one experiment."""

import codecs
import dataclasses
import importlib
import math
import tomllib
from pathlib import Path
from types import ModuleType
from typing import Any

EXPERIMENTS = (
    "quickstart",
    "unit_balls",
    "lattice",
    "robust_variation",
    "chain_graphs",
    "paths",
    "solver_race",
    "two_valued_images",
    "recovery",
    "recovery_map",
    "concentration",
    "zeros",
    "clustering",
    "colour",
    "digits",
    "clustered_network",
    "learned_weights",
    "fusedmax",
    "predicted_weights",
)
# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class ConfigError(Exception):
    """A fault in a config, told in one line."""


def at_least(least: float, default: Any) -> Any:
    """A setting with a lower limit. Without one, numbers must be positive."""
    return dataclasses.field(default=default, metadata={"least": least})


def load(path: Path) -> tuple[ModuleType, Any]:
    """The module of the experiment that the file names, and its settings."""
    try:
        values = tomllib.loads(_read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise ConfigError(f"{path} is not valid TOML: {error}") from None
    name = values.pop("experiment", None)
    if name not in EXPERIMENTS:
        found = "missing" if name is None else repr(name)
        raise ConfigError(f"{path}: experiment is {found}. Choose from: {', '.join(EXPERIMENTS)}")
    module = importlib.import_module(f"experiments.{name}")
    fields = {field.name: field for field in dataclasses.fields(module.Settings)}
    for key, value in values.items():
        if key not in fields:
            choices = ", ".join(["experiment", *fields])
            raise ConfigError(f"{path}: unknown key {key!r}. Choose from: {choices}")
        values[key] = _checked(f"{path}: {key}", value, fields[key].default, fields[key].metadata)
    return module, module.Settings(**values)


def _read_text(path: Path) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        nearby = sorted(path.parent.glob("*.toml")) or sorted(Path("configs").glob("*.toml"))
        choices = f" Choose from: {', '.join(map(str, nearby))}" if nearby else ""
        raise ConfigError(f"Cannot read {path}: {error.strerror}.{choices}") from None
    unmarked = {0: "utf-16-be", 1: "utf-16-le"}.get(data[:2].find(0), "utf-8-sig")
    marked = (name for mark, name in BYTE_ORDER_MARKS.items() if data.startswith(mark))
    try:
        text = data.decode(next(marked, unmarked))
    except UnicodeDecodeError as error:
        raise ConfigError(f"{path} is not valid {error.encoding}. Save it as UTF-8.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _checked(place: str, value: Any, default: Any, limits: Any) -> Any:
    """`value`, if it has the type of `default` and lies in range."""
    if isinstance(default, tuple):
        if not isinstance(value, list) or not value:
            raise ConfigError(f"{place} is {value!r}, but must be a list such as {list(default)}")
        return tuple(_checked(f"{place}[{i}]", v, default[0], limits) for i, v in enumerate(value))
    kind, types = ("an integer", (int,)) if isinstance(default, int) else ("a number", (int, float))
    least = limits.get("least")
    is_good = type(value) in types and math.isfinite(value)
    if not (is_good and (value > 0 if least is None else value >= least)):
        limit = "above 0" if least is None else f"of at least {least}"
        raise ConfigError(f"{place} is {value!r}, but must be {kind} {limit}, such as {default}")
    return type(default)(value)

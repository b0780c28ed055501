"""A job's TOML file."""

import tomllib
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from lshdask.core.errors import InputError
from lshdask.core.options import Options, whole
from lshdask.nightly_job import checks
from lshdask.results.columns import checked_names
from lshdask.sources.blocks import READING_OPTIONS

_SETTINGS = {
    "ingest": [*READING_OPTIONS, "metric", "shard_size"],
    "score": [
        "angle",
        "cosine",
        "radius",
        "exclude_self",
        "top",
        "columns",
        "incremental",
        *(f.name for f in fields(Options)),
    ],
    "cluster": ["scheduler", "workers"],
    "checks": checks.NAMES,
}


@dataclass(frozen=True)
class Job:
    source: str
    folder: str
    ingest: dict[str, Any] = field(default_factory=dict)
    score: dict[str, Any] = field(default_factory=dict)
    cluster: dict[str, Any] = field(default_factory=dict)
    keep: int | None = None
    incremental: bool = True
    limits: checks.Limits = field(default_factory=dict)  # empty if all checks are switched off

    @classmethod
    def read(cls, path: Path) -> "Job":
        try:
            given = tomllib.loads(path.read_text("utf-8-sig"))
        except (OSError, ValueError) as error:
            raise InputError(f"cannot read {path}: {error}") from None
        if isinstance(given.get("checks"), bool):  # which switches each of them
            given["checks"] = dict.fromkeys(checks.NAMES, given["checks"])
        for section, known in ({"": ["source", "folder", "keep", *_SETTINGS]} | _SETTINGS).items():
            table = given.get(section, {}) if section else given
            if not isinstance(table, dict):
                raise InputError(f"{path}: {section} must be a table, under [{section}]")
            if unknown := table.keys() - set(known):
                raise InputError(f"{path}: {min(unknown)!r} is not one of {', '.join(known)}")
        if not all(isinstance(given.get(name), str) for name in ("source", "folder")):
            raise InputError(f"{path} must give a source and a folder, both in quotes")
        for table, name in (
            (given, "source"),
            (given, "folder"),
            (given.get("ingest", {}), "keys"),
        ):
            if isinstance(table.get(name), str) and "://" not in table[name]:
                table[name] = str(path.absolute().parent / Path(table[name]).expanduser())
        given["incremental"] = given.get("score", {}).pop("incremental", True)
        if not isinstance(given["incremental"], bool):
            raise InputError(f"{path}: incremental must be true or false, without quotes")
        if "keep" in given:
            whole(f"{path}: keep", given["keep"])
        if "top" in given.get("score", {}):
            whole(f"{path}: top", given["score"]["top"])
        if "columns" in given.get("score", {}):
            given["score"]["columns"] = list(checked_names("score", given["score"]["columns"]))
        given["limits"] = checks.parse_limits(given.pop("checks", {}), str(path))
        return cls(**given | {"folder": given["folder"].rstrip("/")})

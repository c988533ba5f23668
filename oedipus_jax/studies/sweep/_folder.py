"""A study's folder: the record of what was run, and room for the results without losing any."""

import itertools
import json
import os
import re
from pathlib import Path
from typing import Any

from oedipus_jax._errors import InputError
from oedipus_jax._files import check_writable, write_text
from oedipus_jax.studies.problem import describe_input, package_versions
from oedipus_jax.studies.sweep._graph import Graph
from oedipus_jax.studies.sweep._jobs import digest
from oedipus_jax.studies.sweep._study import Study
from oedipus_jax.studies.sweep._table import samplings_of

FORMAT_VERSION = 1
RECORD = "study.json"
_RESULTS = ("results.csv", "report.html", "masks", "plots")


def make_record(study: Study, graph: Graph) -> dict[str, Any]:
    """The resolved config of every point, with versions and the hashes of all inputs."""
    points = [{"sweep": point.values, "config": point.config.record()} for point in study._points]
    scans = [
        describe_input(item.scan)
        | {"file": item.file, "data": item.data, "shape": item.scan.shape}
        | {"coils": item.scan.coils, "notes": item.scan.notes}
        for item in graph.library.slices
    ]
    problems = dict.fromkeys(sampling.problem for sampling in samplings_of(graph.measurements))
    record = {
        "format_version": FORMAT_VERSION,
        "fingerprint": digest([points, list(graph.jobs)]),
        "name": study.name,
        "description": study.description,
        "config_file": study.path.name,
        "overrides": study.overrides,
        "versions": package_versions(),
        "inputs": scans,
        "setting_files": {path: sha for each in problems for path, sha in each.files.items()},
        "points": points,
    }
    return _portable(record, study.path.absolute().parent)


def _portable(value: Any, folder: Path) -> Any:
    """The value with paths counted from the config's folder: records get shared, and moved."""
    if isinstance(value, dict):
        return {_portable(key, folder): _portable(item, folder) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_portable(item, folder) for item in value]
    if not isinstance(value, str):
        return value

    def relative(match: re.Match[str]) -> str:
        try:
            known = Path(match[0]).is_absolute() and Path(match[0]).parent.is_dir()
            return os.path.relpath(match[0], folder) if known else match[0]
        except (OSError, ValueError):  # No path after all, or one on another drive.
            return match[0]

    # A whole text may be a path, and so may a part of an override such as scans.a={file: /x}.
    return re.sub(r"^(/|\w:).+|(?<=[=\s\['\"])(/|\w:[\\/])[^,\]}'\"]+/[^,\]}'\"]+", relative, value)


def check_folder(folder: Path) -> str | None:
    """The fingerprint of the study in a folder, if any. Refuses to mix with other results."""
    check_writable([folder / RECORD, folder / "results.csv", folder / "jobs" / "job"], True)
    try:
        earlier = json.loads((folder / RECORD).read_text(encoding="utf-8"))
        if earlier["format_version"] == FORMAT_VERSION:
            return str(earlier["fingerprint"])
    except (OSError, ValueError, KeyError, TypeError):
        pass
    for name in (*_RESULTS, RECORD):
        if (folder / name).exists():
            raise InputError(
                f"{folder / name} exists, and is not from a study that this version can continue. "
                "Choose another `out`, or move it away."
            )
    return None


def claim_folder(folder: Path, record: dict[str, Any]) -> Path | None:
    """Write the record. If a different study left results, move them aside and say where."""
    archive = None
    present = [name for name in _RESULTS if (folder / name).exists()]
    if check_folder(folder) != record["fingerprint"] and present:
        numbered = (folder / "earlier" / str(number) for number in itertools.count(1))
        archive = next(path for path in numbered if not path.exists())
        try:
            archive.mkdir(parents=True)
            for name in (*present, RECORD):
                (folder / name).rename(archive / name)
        except OSError as error:
            raise InputError(
                f"Cannot move earlier results to {archive}: {error.strerror}. Choose another `out`."
            ) from error
    write_record(folder, record)
    return archive


def write_record(folder: Path, record: dict[str, Any]) -> None:
    """Write study.json."""
    write_text(folder / RECORD, json.dumps(record, indent=2, allow_nan=False) + "\n")

"""One call from files of any supported format to scans."""

from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from oedipus_jax._errors import InputError
from oedipus_jax._files import file_sha256
from oedipus_jax.data._bare import bare_source
from oedipus_jax.data._calibrate import calibrate, compress_scan, crop_scan
from oedipus_jax.data._containers import open_arrays
from oedipus_jax.data._formats import detect_format, locate
from oedipus_jax.data._options import LoadOptions, choose_slices
from oedipus_jax.data._prepared import prepared_source
from oedipus_jax.data._scan import Scan
from oedipus_jax.data._source import reading


def load_scans(
    paths: str | Path | Iterable[str | Path],
    options: LoadOptions | None = None,
    *,
    allow_undersampled: bool = False,
) -> list[Scan]:
    """Read scans from files."""
    options = options or LoadOptions()
    scans = []
    for path in map(locate, [paths] if isinstance(paths, str | Path) else paths):
        with reading(path), ExitStack() as stack:
            arrays = open_arrays(path, detect_format(path) or "npy", options, stack)
            if "image" in arrays:
                source = prepared_source(arrays, options)
            else:
                source = bare_source(arrays, options)[0]
            for index in choose_slices(source.count, options):
                scan = source.read(index)
                if isinstance(scan, Scan):
                    scan = crop_scan(scan, options.matrix or scan.shape)
                    scan = compress_scan(scan, options.coils or scan.coils)
                else:
                    scan = calibrate(scan, options.coils, options.matrix)
                if scan.undersampled and not allow_undersampled:
                    raise InputError(f"Undersampled: {scan.sampled_fraction:.1%} was acquired.")
                name = path.name + (f"[{index}]" if source.count > 1 else "")
                notes = source.notes + scan.notes
                scans.append(replace(scan, name=name, sha256=file_sha256(path), notes=notes))
    return scans

"""A spoiled gradient-echo sequence that acquires a mask, written with pypulseq."""

import math
from pathlib import Path

from oedipus_jax._errors import InputError, import_extra
from oedipus_jax._files import atomic_path
from oedipus_jax.data.write._protocol import Protocol, sequence_geometry
from oedipus_jax.data.write._repetition import Repetition
from oedipus_jax.data.write._schedule import Schedule

_LONGEST_T1 = 1.4  # seconds: grey matter and muscle at 3 T
_SETTLED = 0.05  # how near the signal comes to its steady state before the first readout


def _settling(flip: float, tr: float) -> int:
    """The repetitions that bring a spoiled signal near its steady state."""
    decay = math.exp(-tr / _LONGEST_T1)
    factor = decay * math.cos(flip)  # by which the excess shrinks in each
    excess = (1 - factor) / (1 - decay) - 1
    return math.ceil(math.log(_SETTLED / excess) / math.log(factor)) if excess > _SETTLED else 0


def write_sequence(path: Path, schedule: Schedule, protocol: Protocol) -> None:
    """Write the .seq file: 2D for lines and 3D for points."""
    geometry = sequence_geometry(schedule, protocol)
    calib = protocol.calib or 0
    if calib < 0 or not schedule.has_full_centre(calib):
        raise InputError(
            f"The mask has no fully sampled centre of width {calib}. "
            "Lower `calib`, or design the mask with it."
        )
    pulseq = import_extra("pypulseq", "pulseq")
    repetition = Repetition(pulseq, geometry, protocol)
    sequence, size = pulseq.Sequence(repetition.system), geometry.size
    dummies = int(protocol.get("dummies", default=_settling(repetition.flip, repetition.tr)))
    steps: list[tuple[int, int, dict[str, int]]] = [(size[1] // 2, size[2] // 2, {})] * dummies
    for (ky, kz), central in zip(schedule.encodings.tolist(), schedule.central(calib), strict=True):
        steps.append((ky, kz, {"LIN": ky, "PAR": kz, "REF": int(central), "IMA": int(central)}))
    for number, step in enumerate(steps):
        repetition.add(sequence, number, *step)
    definitions = {
        "Name": "oedipus",
        "FOV": geometry.fov,
        "MatrixSize": size,
        "kSpaceCenterLine": size[1] // 2,
        "kSpaceCenterPartition": size[2] // 2,
        "TE": repetition.te,
        "TR": repetition.tr,
        "ReadoutOversamplingFactor": int(protocol.get("oversampling")),
        "RequestedReadout": geometry.asked,
        "ExcitedThickness": geometry.thickness,
        "Dummies": dummies,
        "CalibrationWidth": calib,
    }
    for name, value in definitions.items():
        sequence.set_definition(name, value)
    timely, faults = sequence.check_timing()
    if not timely:
        raise InputError(f"The sequence fails its timing check ({faults[0]}). Change `dwell`.")
    with atomic_path(path) as temporary:
        written = temporary.with_suffix(".seq")  # pypulseq insists on the suffix
        sequence.write(str(written), check_timing=False)
        written.replace(temporary)


def describe_sequence(path: Path) -> str:
    """One line on what a file from `write_sequence` holds, so that no default goes unseen."""
    section = path.read_text(encoding="utf-8").partition("[DEFINITIONS]")[2].partition("\n\n")[0]
    lines = (line.split() for line in section.strip().splitlines())
    facts = {name: values for name, *values in lines}

    def shown(name: str, scale: float = 1) -> str:
        return "x".join(f"{scale * float(value):.4g}" for value in facts[name])

    asked = shown("RequestedReadout")
    rounded = "" if facts["MatrixSize"][0] == asked else f" (readout rounded up from {asked})"
    return (
        f"Matrix {shown('MatrixSize')}{rounded}, field of view {shown('FOV', 1000)} mm, "
        f"TE {shown('TE', 1000)} ms, TR {shown('TR', 1000)} ms, "
        f"{shown('ExcitedThickness', 1000)} mm excited, {shown('Dummies')} dummies, "
        f"calibration centre {shown('CalibrationWidth')}, {shown('TotalDuration')} s in all."
    )

"""A spoiled gradient-echo sequence that acquires a mask, written with pypulseq."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from oedipus_jax._errors import InputError, import_extra
from oedipus_jax._files import atomic_path
from oedipus_jax.data.write._schedule import Schedule

# Limits that clinical whole-body systems meet.
_SYSTEM = {
    "max_grad": 24,
    "grad_unit": "mT/m",
    "max_slew": 100,
    "slew_unit": "T/m/s",
    "rf_ringdown_time": 30e-6,
    "rf_dead_time": 100e-6,
    "adc_dead_time": 10e-6,
}
_DWELL = 20e-6
_LONGEST_TR = 3.0
_DUMMIES = 16  # repetitions without a readout, on the way to the steady state
_SPOILING_INCREMENT = 117  # degrees


@dataclass(frozen=True)
class Protocol:
    """The sequence's settings as `export_mask` documents them; None is the default."""

    fov: float | tuple[float, float] | None = None
    calib: int | None = None
    readout: int | None = None
    thickness: float | None = None
    flip_angle: float | None = None
    tr: float | None = None


def _setting(name: str, value: float | None, default: float, low: float, high: float) -> float:
    if value is not None and not low <= value <= high:
        unit = {"fov": " metres", "thickness": " metres", "tr": " seconds"}.get(name, "")
        raise InputError(f"`{name}` is {value:g}. Give a value from {low:g} to {high:g}{unit}.")
    return default if value is None else value


def _geometry(schedule: Schedule, protocol: Protocol) -> tuple[list[int], list[float]]:
    """The matrix and the field of view along x, y and z."""
    sides = [None] if protocol.fov is None else np.ravel(protocol.fov).tolist()
    if len(sides) not in (1, 2):
        raise InputError("Give `fov` as one length, or two: along the rows and the columns.")
    rows, columns = (_setting("fov", side, 0.256, 0.01, 1) for side in (sides[0], sides[-1]))
    nx, ny, nz = schedule.size
    samples = int(_setting("readout", protocol.readout, nx if nx > 1 else max(ny, nz), 2, 8192))
    if schedule.is_lines:
        thickness = _setting("thickness", protocol.thickness, 0.005, 0.0005, 0.1)
        return [samples, ny, nz], [rows, columns, thickness]
    if protocol.thickness is not None:
        raise InputError("A 3D slab is as thick as its field of view. Set `fov` alone.")
    return [samples, ny, nz], [max(rows, columns), rows, columns]


class _Repetition:
    """The blocks of one repetition: excite, encode, read, then rewind and spoil."""

    def __init__(self, pulseq: Any, size: list[int], fov: list[float], protocol: Protocol) -> None:
        self.pulseq, self.size, self.fov = pulseq, size, fov
        self.system = system = pulseq.Opts(**_SYSTEM)
        self.rf, self.select, rephase = pulseq.make_sinc_pulse(
            flip_angle=math.radians(_setting("flip_angle", protocol.flip_angle, 10, 0.1, 90)),
            # Thin slices need longer pulses to stay within the gradient limit.
            duration=1e-3 * max(2, math.ceil(0.005 / fov[2])),
            slice_thickness=fov[2],
            apodization=0.5,
            time_bw_product=4,
            delay=system.rf_dead_time,
            system=system,
            return_gz=True,
            use="excitation",
        )
        dwell = _DWELL * math.ceil(1 / (fov[0] * _DWELL * 0.9 * system.max_grad))
        self.read = pulseq.make_trapezoid(
            "x", flat_area=size[0] / fov[0], flat_time=size[0] * dwell, system=system
        )
        self.adc = pulseq.make_adc(size[0], dwell=dwell, delay=self.read.rise_time, system=system)
        # Samples are taken in the middle of their dwell time; sample nx // 2 is to be at k = 0.
        ramp = self.read.amplitude * self.read.rise_time / 2
        self.prephase, self.rephase = -ramp - (size[0] // 2 + 0.5) / fov[0], rephase.area
        self.spoil = 2 * size[0] / fov[0]
        ky, kz = (size[axis] // 2 / fov[axis] for axis in (1, 2))
        self.encode_time = self._shortest(max(-self.prephase, ky, kz + abs(self.rephase)))
        self.spoil_time = self._shortest(max(self.spoil, ky, kz))
        self.excite_time = pulseq.calc_duration(self.rf, self.select)
        read_time = pulseq.calc_duration(self.read, self.adc)
        self.duration = self.excite_time + self.encode_time + read_time + self.spoil_time
        to_echo = self.encode_time + self.adc.delay + (size[0] // 2 + 0.5) * dwell
        self.te = self.excite_time - self.rf.delay - self.rf.shape_dur / 2 + to_echo

    def _shortest(self, area: float) -> float:
        gradient = self.pulseq.make_trapezoid("x", area=area, system=self.system)
        return float(self.pulseq.calc_duration(gradient)) + 4 * self.system.grad_raster_time

    def _gradients(self, areas: tuple[float, float, float], duration: float) -> list[Any]:
        return [
            self.pulseq.make_trapezoid(axis, area=area, duration=duration, system=self.system)
            for axis, area in zip("xyz", areas, strict=True)
            if area
        ]

    def add(self, sequence: Any, number: int, ky: int, kz: int, labels: dict[str, int]) -> None:
        """Append repetition `number`. One without labels is a dummy, and reads nothing."""
        phase = math.radians(_SPOILING_INCREMENT * number * (number + 1) // 2 % 360)
        self.rf.phase_offset = self.adc.phase_offset = phase
        y, z = ((k - self.size[axis] // 2) / self.fov[axis] for axis, k in ((1, ky), (2, kz)))
        events = [self.pulseq.make_label(name, "SET", value) for name, value in labels.items()]
        sequence.add_block(self.rf, self.select)
        encode = self._gradients((self.prephase, y, z + self.rephase), self.encode_time)
        sequence.add_block(*encode, *events)
        sequence.add_block(self.read, *([self.adc] if labels else []))
        sequence.add_block(*self._gradients((self.spoil, -y, -z), self.spoil_time))


def write_sequence(path: Path, schedule: Schedule, protocol: Protocol) -> None:
    """Write the .seq file: 2D for lines and 3D for points."""
    size, fov = _geometry(schedule, protocol)
    calib = protocol.calib or 0
    if calib < 0 or not schedule.has_full_centre(calib):
        raise InputError(
            f"The mask has no fully sampled centre of width {calib}. "
            "Lower `calib`, or design the mask with it."
        )
    pulseq = import_extra("pypulseq", "pulseq")
    repetition = _Repetition(pulseq, size, fov, protocol)
    raster = repetition.system.block_duration_raster
    # Beyond this, the TR was surely meant in milliseconds.
    longest = max(_LONGEST_TR, repetition.duration)
    tr = _setting("tr", protocol.tr, repetition.duration, round(repetition.duration, 5), longest)
    pause = round((tr - repetition.duration) / raster) * raster
    sequence = pulseq.Sequence(repetition.system)
    steps: list[tuple[int, int, dict[str, int]]] = [(size[1] // 2, size[2] // 2, {})] * _DUMMIES
    for (ky, kz), central in zip(schedule.encodings.tolist(), schedule.central(calib), strict=True):
        steps.append((ky, kz, {"LIN": ky, "PAR": kz, "REF": int(central), "IMA": int(central)}))
    for number, step in enumerate(steps):
        repetition.add(sequence, number, *step)
        if pause:
            sequence.add_block(pulseq.make_delay(pause))
    definitions = {
        "Name": "oedipus",
        "FOV": fov,
        "MatrixSize": size,
        "kSpaceCenterLine": size[1] // 2,
        "kSpaceCenterPartition": size[2] // 2,
        "TE": repetition.te,
        "TR": repetition.duration + pause,
        "CalibrationWidth": calib,
    }
    for name, value in definitions.items():
        sequence.set_definition(name, value)
    timely, faults = sequence.check_timing()
    if not timely:
        raise InputError(f"The sequence fails its timing check ({faults[0]}). Change `fov`.")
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

    return (
        f"Matrix {shown('MatrixSize')}, field of view {shown('FOV', 1000)} mm, "
        f"TE {shown('TE', 1000)} ms, TR {shown('TR', 1000)} ms, "
        f"calibration centre {shown('CalibrationWidth')}, {shown('TotalDuration')} s in all."
    )

"""One repetition of a spoiled gradient echo: excite, encode, read, then rewind and spoil."""

import math
from typing import Any

from oedipus_jax.data.write._protocol import Geometry, Protocol

_SPOILING_INCREMENT = 117  # degrees
_SLICE_SHARPNESS, _SLAB_SHARPNESS = 4, 16  # time-bandwidth products
_SHORTEST_PULSE = 2  # milliseconds
_PEAK_RF = 500  # hertz, or 12 µT: body coils reach that
_HEADROOM = 0.9  # of the gradient limit, for the plateaus


def _up(time: float, raster: float) -> float:
    return math.ceil(time / raster - 1e-6) * raster


class Repetition:
    """The blocks and their timing. The limits hold for the gradient vector, so at any tilt."""

    def __init__(self, pulseq: Any, geometry: Geometry, protocol: Protocol) -> None:
        self.pulseq, self.geometry = pulseq, geometry
        limits = ("max_grad", "max_slew", "rf_dead_time", "rf_ringdown_time", "adc_dead_time")
        given = {name: protocol.get(name) for name in limits}
        self.system = pulseq.Opts(grad_unit="mT/m", slew_unit="T/m/s", **given)
        self.raster = self.system.grad_raster_time
        self.flip = math.radians(protocol.get("flip_angle"))
        self._excitation()
        self._readout(protocol)
        size, fov = geometry.size, geometry.fov
        self.spoil = 2 * size[0] / fov[0]
        ky, kz = (size[axis] // 2 / fov[axis] for axis in (1, 2))
        self.encoder = self._lobe(math.hypot(self.prephase, ky, kz + abs(self.rephase)))
        self.spoiler = self._lobe(math.hypot(self.spoil, ky, kz))
        excite, encode, read, spoil = (
            _up(pulseq.calc_duration(*events), self.raster)
            for events in ([self.rf, self.select], [self.encoder], [self.read], [self.spoiler])
        )
        echo = self.adc.delay + (self.adc.num_samples // 2 + 0.5) * self.adc.dwell
        shortest_te = excite - self.rf.delay - self.rf.shape_dur / 2 + encode + echo
        wait = self._wait("te", shortest_te, protocol)
        self.excite_time, self.te = excite + wait, shortest_te + wait
        shortest_tr = self.excite_time + encode + read + spoil
        self.pause = self._wait("tr", shortest_tr, protocol)
        self.tr = shortest_tr + self.pause

    def _wait(self, name: str, shortest: float, protocol: Protocol) -> float:
        time = protocol.get(name, default=shortest, low=round(shortest, 5))
        return max(0, round((time - shortest) / self.raster)) * self.raster

    def _excitation(self) -> None:
        thickness = self.geometry.thickness
        sharpness = _SLICE_SHARPNESS if self.geometry.size[2] == 1 else _SLAB_SHARPNESS
        # Thin slices and large angles need longer pulses, for the gradient and the transmitter.
        bandwidth = min(
            _HEADROOM * self.system.max_grad * thickness, _PEAK_RF * 2 * math.pi / self.flip
        )
        self.rf, self.select, rephase = self.pulseq.make_sinc_pulse(
            flip_angle=self.flip,
            duration=_up(max(1e-3 * _SHORTEST_PULSE, sharpness / bandwidth), 1e-3),
            slice_thickness=thickness,
            apodization=0.5,
            time_bw_product=sharpness,
            delay=_up(self.system.rf_dead_time, self.raster),
            system=self.system,
            return_gz=True,
            use="excitation",
        )
        self.rephase = rephase.area

    def _readout(self, protocol: Protocol) -> None:
        system, factor = self.system, int(protocol.get("oversampling"))
        samples, step = factor * self.geometry.size[0], 1 / (factor * self.geometry.fov[0])
        shortest = _up(step / (_HEADROOM * system.max_grad), system.adc_raster_time)
        usual = max(Protocol().get("dwell") / factor, shortest)
        dwell = _up(
            protocol.get("dwell", default=usual, low=round(shortest, 9)), system.adc_raster_time
        )
        amplitude = step / dwell
        ramp = _up(max(amplitude / system.max_slew, system.adc_dead_time), self.raster)
        flat = _up(samples * dwell, self.raster)
        self.read = self.pulseq.make_trapezoid(
            "x", amplitude=amplitude, rise_time=ramp, flat_time=flat, system=system
        )
        self.adc = self.pulseq.make_adc(samples, dwell=dwell, delay=ramp, system=system)
        # Samples are taken in the middle of their dwell time; sample n // 2 is to be at k = 0.
        self.prephase = -amplitude * ramp / 2 - (samples // 2 + 0.5) * step

    def _lobe(self, area: float) -> Any:
        """The quickest trapezoid of an area, a little below the limits to allow for rounding."""
        return self.pulseq.make_trapezoid("x", area=1.001 * area, system=self.system)

    def _gradients(self, areas: tuple[float, float, float], lobe: Any) -> list[Any]:
        """One lobe on each axis, all with the same timing."""
        timing = {name: getattr(lobe, name) for name in ("rise_time", "flat_time", "fall_time")}
        return [
            self.pulseq.make_trapezoid(
                axis, amplitude=lobe.amplitude * area / lobe.area, system=self.system, **timing
            )
            for axis, area in zip("xyz", areas, strict=True)
            if area
        ]

    def add(self, sequence: Any, number: int, ky: int, kz: int, labels: dict[str, int]) -> None:
        """Append repetition `number`. One without labels is a dummy, and reads nothing."""
        phase = math.radians(_SPOILING_INCREMENT * number * (number + 1) // 2 % 360)
        self.rf.phase_offset = self.adc.phase_offset = phase
        size, fov = self.geometry.size, self.geometry.fov
        y, z = ((k - size[axis] // 2) / fov[axis] for axis, k in ((1, ky), (2, kz)))
        events = [self.pulseq.make_label(name, "SET", value) for name, value in labels.items()]
        sequence.add_block(self.rf, self.select, self.pulseq.make_delay(self.excite_time))
        encode = self._gradients((self.prephase, y, z + self.rephase), self.encoder)
        sequence.add_block(*encode, *events)
        sequence.add_block(self.read, *([self.adc] if labels else []))
        sequence.add_block(*self._gradients((self.spoil, -y, -z), self.spoiler))
        if self.pause:
            sequence.add_block(self.pulseq.make_delay(self.pause))

"""Pictures of masks, reconstructions and errors."""

import io
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw
from scipy import ndimage

from oedipus_jax._files import atomic_path
from oedipus_jax._text import printable
from oedipus_jax.data._grid import to_image
from oedipus_jax.studies.evaluation import Entry, Exhibit, Panel

PSF_DECIBELS = 50
_TRAJECTORY_SIDE = 512
_CELL, _GAP, _HEADING = 280, 10, 84  # pixels of the comparison
_LONGEST_LABEL = 30


class Gallery(Exhibit):
    """An exhibit, drawn to common scales."""

    @property
    def aspect(self) -> float:
        """Height over width. Without a field of view, pixels need not be square."""
        rows, columns = self.scan.fov or self.scan.shape
        return float(np.clip(rows / columns, *((0.25, 4) if self.scan.fov else (0.75, 1.33))))

    @property
    def white(self) -> float:
        """The magnitude drawn as white."""
        magnitude = np.abs(self.scan.image)
        return float(np.quantile(magnitude, 0.995) or magnitude.max())

    @property
    def error_top(self) -> float:
        """The top of the errors' colour scale, as a share of `white`. It suits the best pattern."""
        least = min(np.quantile(np.abs(p.image - self.scan.image), 0.999) for p in self.panels)
        return float(f"{max(2 * least / self.white, 1e-4):.2g}")

    def magnitude(self, image: np.ndarray) -> Image.Image:
        return coloured(np.abs(image) / self.white, "gray")

    def error(self, panel: Panel) -> Image.Image:
        share = np.abs(panel.image - self.scan.image) / self.white
        return coloured(share / self.error_top, "inferno")

    def sampling(self, panel: Panel) -> Image.Image:
        return sampling_picture(panel.mask, self.trajectory)

    def density(self, panel: Panel) -> Image.Image:
        """The share of k-space that is sampled near each point."""
        hits = self._hits(panel)
        smooth = ndimage.gaussian_filter(hits, np.array(hits.shape) / 32, mode="reflect")
        return coloured(smooth, "viridis")

    def point_spread(self, panel: Panel) -> Image.Image:
        """One channel's point-spread function, in decibels below its peak."""
        spread = np.abs(to_image(np.minimum(self._hits(panel), 1)))
        decibels = 20 * np.log10(np.maximum(spread / spread.max(), 1e-9))
        return coloured(1 + decibels / PSF_DECIBELS, "magma")

    def _hits(self, panel: Panel) -> np.ndarray:
        """Samples in each cell of the Cartesian grid."""
        if self.trajectory is None:
            return panel.mask.astype(float)
        sides = np.array(self.scan.shape)[:, None]
        cells = (np.rint(self.trajectory[:, panel.mask] * sides).astype(int) + sides // 2) % sides
        hits = np.zeros(self.scan.shape)
        np.add.at(hits, tuple(cells), 1)
        return hits


def sampling_picture(mask: np.ndarray, trajectory: np.ndarray | None) -> Image.Image:
    """The mask, or the chosen shots in k-space."""
    if trajectory is None:
        return coloured(mask, "gray")
    picture = Image.new("RGB", (2 * _TRAJECTORY_SIDE,) * 2)
    pen = ImageDraw.Draw(picture)
    for shot in (trajectory[::-1, :, mask.any(0)].T + 0.5) * picture.width:
        pen.line(shot.ravel().tolist(), fill="white", width=3)
    return picture.reduce(2)


def coloured(values: np.ndarray, colours: str) -> Image.Image:
    """Values from 0 to 1 under one of matplotlib's colour maps, a pixel each."""
    from matplotlib import colormaps  # slow to import, as below

    return Image.fromarray(colormaps[colours](np.clip(values * 1.0, 0, 1), bytes=True)[..., :3])


def save_comparison(galleries: Sequence[Gallery], path: Path) -> None:
    """For each count, three rows: masks, reconstructions and errors, beside the reference."""
    from matplotlib.figure import Figure

    size = _CELL, round(_CELL * galleries[0].aspect)
    across, down = size[0] + _GAP, size[1] + _GAP
    block = _HEADING + 3 * down
    width = _GAP + across * (1 + max(len(gallery.panels) for gallery in galleries))
    canvas = Image.new("RGB", (width, block * len(galleries)), "white")
    figure = Figure(figsize=(canvas.width / 100, canvas.height / 100), dpi=100)

    def label(column: int, y: float, *lines: str) -> None:
        text = "\n".join(_shortened(printable(line)) for line in lines)
        place = (_GAP + column * across + size[0] / 2) / canvas.width, 1 - y / canvas.height
        figure.text(*place, text, ha="center", va="center", size=11, parse_math=False, usetex=False)

    def paste(picture: Image.Image, column: int, y: int) -> None:
        method = Image.Resampling.NEAREST if picture.width <= size[0] else Image.Resampling.BOX
        canvas.paste(picture.resize(size, method), (_GAP + column * across, y))

    for number, gallery in enumerate(galleries):
        top, first = number * block + _HEADING, gallery.panels[0].score
        facts = (
            f"R={first.acceleration:.3g}, {first.count} {first.mode}",
            f"penalty: {first.penalty}",
        )
        label(0, top + down / 2, first.scan, *facts)
        label(0, top + down - 16, "reference")
        label(0, top + 2.5 * down, "errors, from 0 to", f"{100 * gallery.error_top:g}% of white")
        paste(gallery.magnitude(gallery.scan.image), 0, top + down)
        for column, panel in enumerate(gallery.panels, 1):
            score = panel.score
            label(column, top - 36, score.pattern, score.detail, f"NRMSE {score.nrmse:.4f}")
            pictures = gallery.sampling(panel), gallery.magnitude(panel.image), gallery.error(panel)
            for row, picture in enumerate(pictures):
                paste(picture, column, top + row * down)
    figure.figimage(np.asarray(canvas), origin="upper", zorder=-1)
    with atomic_path(path) as temporary, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        figure.savefig(temporary, dpi=100, pil_kwargs={"compress_level": 2})


def bound_chart(entries: Sequence[Entry]) -> Image.Image:
    """The bound against R, above the certified least value where there is one."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4.6, 2.8), dpi=150)
    axes = figure.add_axes((0.19, 0.17, 0.78, 0.76), xlabel="acceleration R", ylabel="bound")
    axes.plot([e.acceleration for e in entries], [e.trace for e in entries], "o-", label="design")
    if certified := [(e.acceleration, e.lower_bound) for e in entries if e.lower_bound is not None]:
        axes.plot(*zip(*certified, strict=True), "^--", label="no mask is below")
        axes.legend(frameon=False)
    axes.set_xticks([e.acceleration for e in entries], [f"{e.acceleration:g}" for e in entries])
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(stream := io.BytesIO(), format="png", dpi=150)
    return Image.open(stream)


def _shortened(line: str) -> str:
    half = _LONGEST_LABEL // 2
    return line if len(line) <= _LONGEST_LABEL else f"{line[: half - 1]}…{line[-half:]}"

"""One HTML page that needs no other file."""

import base64
import io
from collections.abc import Mapping, Sequence
from typing import Any

import jinja2
import numpy as np
from PIL import Image

from oedipus_jax._text import printable
from oedipus_jax.studies.evaluation import Ranking, grouped
from oedipus_jax.studies.report._plots import PSF_DECIBELS, Gallery, bound_chart, coloured


def render_page(template: str, **values: Any) -> str:
    """Fill a template. Text is escaped, and `inline` embeds a picture."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("oedipus_jax.studies", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    return environment.get_template(template).render(inline=_inline, **values)


def render_report(
    title: str, record: Mapping[str, Any], rankings: Sequence[Ranking], galleries: Sequence[Gallery]
) -> str:
    """The page for an evaluation's record, with whatever is known of the masks' designs."""
    panels = [panel for gallery in galleries for panel in gallery.panels if panel.origin]
    designs = [
        {"masks": [panel.score.pattern for panel in same], "record": same[0].origin.record}
        for same in grouped(panels, lambda panel: panel.origin and panel.origin.folder)
        if same[0].origin
    ]
    return render_page(
        "report/_report.html",
        title=title,
        record=record,
        rankings=rankings,
        galleries=galleries,
        designs=designs,
        decibels=PSF_DECIBELS,
        noise_picture=_noise_picture,
        bound_chart=bound_chart,
    )


def _noise_picture(noise: np.ndarray) -> Image.Image:
    return coloured(noise / (noise.max() or 1), "viridis")


def _inline(picture: Image.Image) -> str:
    picture.save(stream := io.BytesIO(), "PNG")
    return "data:image/png;base64," + base64.b64encode(stream.getvalue()).decode()

"""A study's plots, and its page."""

from pathlib import Path
from typing import Any

from PIL import Image

from oedipus_jax._files import atomic_path, write_text
from oedipus_jax.studies.problem import trajectory_of
from oedipus_jax.studies.report import render_page, sampling_picture
from oedipus_jax.studies.sweep._graph import Graph
from oedipus_jax.studies.sweep._summary import chart, compare
from oedipus_jax.studies.sweep._table import Outcomes, Row, found_mask, samplings_of

_MOST_MASKS = 120
_PLOTTED = ("nrmse", "ssim", "psnr")


def write_report(
    folder: Path, record: dict[str, Any], graph: Graph, outcomes: Outcomes, rows: list[Row]
) -> None:
    """Write plots/ and report.html, which holds its own copy of every picture."""
    comparisons, charts = compare(rows), {}
    # One metric, on held-out scans if there are any. The tables have the rest.
    plotted = [each for each in comparisons if each.metric in _PLOTTED] or comparisons[:1]
    for index, each in enumerate(comparisons):
        if (each.metric, each.role) == (plotted[0].metric, plotted[0].role):
            charts[index] = chart(each)
            with atomic_path(folder / "plots" / f"{each.metric}-{len(charts)}.png") as temporary:
                charts[index].save(temporary)
    page = render_page(
        "sweep/_report.html",
        title=record["name"],
        record=record,
        comparisons=comparisons,
        charts=charts,
        masks=_mask_pictures(graph, outcomes),
        most_masks=_MOST_MASKS,
    )
    write_text(folder / "report.html", page)


def _mask_pictures(graph: Graph, outcomes: Outcomes) -> list[tuple[str, Image.Image]]:
    """Each distinct mask once, by R. A sweep that leaves a mask alone does not repeat it."""
    pictures: dict[tuple[str, bytes], tuple[str, Image.Image]] = {}
    for sampling in sorted(samplings_of(graph.measurements), key=lambda each: each.acceleration):
        mask = found_mask(sampling, outcomes)
        if mask is None or (key := (sampling.label, mask.tobytes())) in pictures:
            continue
        shots = trajectory_of(sampling.problem.settings, sampling.problem.training[0].scan.shape)
        view = "tuned on one channel" if sampling.view == "single" else ""
        caption = ", ".join(filter(None, (sampling.label, view, sampling.point.label)))
        pictures[key] = caption, sampling_picture(mask, shots)
        if len(pictures) == _MOST_MASKS:
            break
    return list(pictures.values())

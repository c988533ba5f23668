"""Play exported sequences in MRzero, an independent simulator, and reconstruct what it measures.

Needs `pip install MRzeroCore`. The object is a letter F off centre, seen by four coils. Each row
gives the error of `oedipus recon` against it, and the least error against a mirror image of it.
"""

from pathlib import Path
from typing import Any

import ismrmrd
import MRzeroCore
import numpy as np
import pypulseq
import torch
from _shared import output_folder, report

from oedipus_jax import export_mask, make_mask
from oedipus_jax.cli import main as oedipus
from oedipus_jax.data import simulate_coils

FOV, CALIB = (0.24, 0.18), 12
CASES: dict[str, tuple[tuple[int, int], dict[str, Any]]] = {
    "lines": ((32, 27), {"oversampling": 2, "order": "centre-out"}),
    "points": ((25, 20), {"readout": 4}),
}


def letter(shape: tuple[int, int]) -> np.ndarray:
    y, x = np.indices(shape) / np.reshape(shape, (2, 1, 1))
    stem = (abs(y - 0.45) < 0.3) & (abs(x - 0.3) < 0.1)
    arms = (abs(y - 0.2) < 0.07) & (abs(x - 0.5) < 0.3) | (abs(y - 0.45) + abs(x - 0.5) / 2 < 0.1)
    return np.maximum(stem, 0.6 * arms)


def play(path: Path, stated: dict[str, Any], image: np.ndarray, mode: str) -> np.ndarray:
    """The (coil, sample) signal of the image: a slice at z = 0, or a ky-kz plane at x = 0."""
    pixels = np.argwhere(image)
    plane = (pixels - np.array(image.shape) // 2) * FOV / image.shape
    positions = np.insert(plane, 2 if mode == "lines" else 0, 0, axis=1).astype(np.float32)
    # The spoiler can only dephase voxels as long as those that it was made for.
    size = (0.99 * stated["FOV"] / stated["MatrixSize"]).tolist()
    density = image[image > 0].tolist()
    phantom = MRzeroCore.CustomVoxelPhantom(
        positions.tolist(), density, T1=1.0, T2=0.08, voxel_size=size, voxel_shape="sinc"
    ).build()
    coils = np.asarray(simulate_coils(image.shape, 4), np.complex64)
    phantom.coil_sens = torch.from_numpy(coils[:, image > 0])
    sequence = MRzeroCore.Sequence.import_file(str(path))
    graph = MRzeroCore.compute_graph(sequence, phantom)
    return MRzeroCore.execute_graph(graph, sequence, phantom, print_progress=False).numpy().T


def save_as_scanner(path: Path, signal: np.ndarray, sequence: Any) -> None:
    """ISMRMRD from what a scanner knows: the sequence's definitions and labels."""
    xsd = ismrmrd.xsd
    stated, labels = sequence.definitions, sequence.evaluate_labels(evolution="adc")

    def space(factor: float) -> Any:
        size, fov = (stated[name] * [factor, 1, 1] for name in ("MatrixSize", "FOV"))
        return xsd.encodingSpaceType(
            matrixSize=xsd.matrixSizeType(**dict(zip("xyz", map(int, size), strict=True))),
            fieldOfView_mm=xsd.fieldOfViewMm(
                **dict(zip("xyz", map(float, 1e3 * fov), strict=True))
            ),
        )

    encoding = xsd.encodingType(
        encodedSpace=space(stated["ReadoutOversamplingFactor"]),
        reconSpace=space(1),
        encodingLimits=xsd.encodingLimitsType(
            kspace_encoding_step_1=xsd.limitType(center=int(stated["kSpaceCenterLine"])),
            kspace_encoding_step_2=xsd.limitType(center=int(stated["kSpaceCenterPartition"])),
        ),
        trajectory=xsd.trajectoryType.CARTESIAN,
    )
    conditions = xsd.experimentalConditionsType(H1resonanceFrequency_Hz=128_000_000)
    path.unlink(missing_ok=True)
    with ismrmrd.Dataset(str(path)) as dataset:
        header = xsd.ismrmrdHeader(experimentalConditions=conditions, encoding=[encoding])
        dataset.write_xml_header(xsd.ToXML(header))
        steps = np.broadcast_arrays(labels["LIN"], labels["PAR"])
        for data, ky, kz in zip(np.split(signal, len(steps[0]), axis=1), *steps, strict=True):
            readout = ismrmrd.Acquisition.from_array(data, center_sample=data.shape[1] // 2)
            readout.idx.kspace_encode_step_1, readout.idx.kspace_encode_step_2 = int(ky), int(kz)
            dataset.append_acquisition(readout)


def error(image: np.ndarray, truth: np.ndarray) -> float:
    return float(np.linalg.norm(image / np.linalg.norm(image) - truth / np.linalg.norm(truth)))


def main(out: Path) -> None:
    rows = []
    for mode, (shape, settings) in CASES.items():
        played, raw, result = (out / f"{mode}.{suffix}" for suffix in ("seq", "h5", "npy"))
        mask, truth = make_mask("uniform", shape, 1.5, mode=mode, calib=CALIB), letter(shape)
        export_mask(mask, played, fov=FOV, calib=CALIB, overwrite=True, **settings)
        sequence = pypulseq.Sequence()
        sequence.read(str(played))
        save_as_scanner(raw, play(played, sequence.definitions, truth, mode), sequence)
        if oedipus(["recon", raw, "--out", result, "--overwrite"]):
            raise SystemExit(f"{raw} was refused.")
        image = np.abs(np.load(result))
        mirrored = min(error(image, np.flip(truth, axes)) for axes in (0, 1, (0, 1)))
        rows.append({"mode": mode, "error": error(image, truth), "mirrored": mirrored})
    report(out / "play_sequence.json", rows)


if __name__ == "__main__":
    main(output_folder(__doc__))

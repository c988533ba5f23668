# Which spokes to keep. It needs no data: oedipus run configs/radial.yaml --out radial
format_version: 1
description: >
  16 of 64 radial spokes with 4 coils: designed, evenly spaced and golden-angle. Coils, phase,
  noise and all samples are simulated, and the test scan is the training head slice in another pose.

matrix: [48, 48]
scans:
  head: {demo: 0}
  moved: {demo: 1}
train: [head]
test: [head, moved]

accelerations: [4]
settings:
  trajectory: radial:64
  criterion: oracle
  sparsity: 0.15
designs:
  oedipus: {method: relaxed}  # The default, auto, lowers the bound a little more but takes longer.
baselines: [uniform, golden-angle]
reconstructions:
  wavelet: {penalty: wavelet, lam_factor: tuned}
metrics: [trace, nrmse]

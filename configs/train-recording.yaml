# Recipe 2: a trolley's noise from ranges alone. Name the files with --data.file, --data.anchors and
# --data.panels; --data.truth only scores the result.
model:
  motion: constant_velocity
  process_std: [0.5, 0.5, 0.5, 0.5, 0.5, 0.5]
  planar: true
  clock: true
  calibration: channel
  loss: innovation
  window: 32
  learning_rate: 0.3
data:
  class_path: RecordedTracks
  init_args: {file: paths.csv, anchors: anchors.csv, range_std: 0.1, planar: true, clock_bias: true, batches: 5}
trainer:
  max_epochs: 5

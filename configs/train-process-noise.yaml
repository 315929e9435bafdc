# Odometry noise from simulation, without ground truth, from a start ten times too small.
model:
  process_std: [0.002, 0.002, 0.002, 0.0005, 0.0005, 0.0005]
  loss: innovation
data:
  class_path: SimulatedTracks
  init_args: {runs: 128}
trainer:
  max_epochs: 12

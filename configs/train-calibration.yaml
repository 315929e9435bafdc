# A receiver whose noise is three times the bound. Use the result with
# `torch6d run --power-dbm 20 --noise-scale 3 --checkpoint results/train/last.ckpt`.
model:
  calibration: pose
data:
  class_path: SimulatedTracks
  init_args: {noise_scale: 3}

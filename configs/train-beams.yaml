# For python train/beams.py
iterations: 300
poses: 128
test_poses: 2000
learning_rate: 0.1
position_spread_m: 2.0
angle_spread_rad: 0.3
seed: 0

# For python train/reliability.py
iterations: 150
tracks: 64
steps: 20
test_tracks: 1000
learning_rate: 0.05
degraded_share: 0.3
seed: 0

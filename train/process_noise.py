"""Learn odometry noise from simulation. Arguments go on to ``torch6d train``."""

import sys
from pathlib import Path

from torch6d.cli import main

if __name__ == "__main__":
    main(["train", str(Path(__file__).parent.parent / "configs/train-process-noise.yaml"), *sys.argv[1:]])

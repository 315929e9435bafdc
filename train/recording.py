"""Recipe 2: learn the noise of a recording without ground truth.

Run it as ``python train/recording.py FOLDER``, where the folder holds paths.csv and anchors.csv, and maybe
panels.csv and truth.tum. The truth only scores the result. Further arguments go on to ``torch6d train``.
"""

import sys
from pathlib import Path

from torch6d.cli import main

if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    folder = Path(sys.argv[1])
    files = {"file": "paths.csv", "anchors": "anchors.csv"}
    files |= {
        key: name
        for key, name in (("panels", "panels.csv"), ("truth", "truth.tum"))
        if (folder / name).exists()
    }
    config = Path(__file__).parent.parent / "configs/train-recording.yaml"
    main(
        [
            "train",
            str(config),
            *[f"--data.{key}={folder / name}" for key, name in files.items()],
            *sys.argv[2:],
        ]
    )

"""A pickle names each class by its module, so the modules that release 242b850 had must still be found."""

import sys

from torch6d._evaluation import _truth
from torch6d.recordings._input import _channel, _conventions, _site

sys.modules.update(
    {
        f"torch6d.recordings.{home.__name__.rpartition('.')[2]}": home
        for home in (_channel, _conventions, _site, _truth)
    }
)

"""Training with Lightning: `python -m torchseg_var.train fit --config FILE`."""

from ..extras import require

require("lightning", "train")
require("torchmetrics", "train")

from .data import SegmentationData, SyntheticData  # noqa: E402
from .folders import FolderData  # noqa: E402
from .networks import TorchvisionNet, UNet  # noqa: E402
from .segmenter import Segmenter  # noqa: E402

__all__ = ["FolderData", "SegmentationData", "Segmenter", "SyntheticData", "TorchvisionNet", "UNet"]

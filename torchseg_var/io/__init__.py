"""Read and write image files. Nothing here imports torch."""

from torchseg_var.io.atomic import atomic_write
from torchseg_var.io.image import MAX_PIXELS, ImageFile, ImageFileError
from torchseg_var.io.marks import read_labels, read_mask
from torchseg_var.io.read import from_pillow, read_image
from torchseg_var.io.write import write_image, write_labels

__all__ = [
    "MAX_PIXELS",
    "ImageFile",
    "ImageFileError",
    "atomic_write",
    "from_pillow",
    "read_image",
    "read_labels",
    "read_mask",
    "write_image",
    "write_labels",
]

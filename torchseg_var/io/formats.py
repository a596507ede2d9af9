"""Tell a file's format: by content for reading, by name for writing."""

import zlib
from pathlib import Path

SUFFIXES = {
    ".png": "png",
    ".jpg": "jpeg",
    ".jpeg": "jpeg",
    ".bmp": "bmp",
    ".webp": "webp",
    ".gif": "gif",
    ".ome.tif": "tiff",
    ".ome.tiff": "tiff",
    ".tif": "tiff",
    ".tiff": "tiff",
    ".nii": "nifti",
    ".nii.gz": "nifti",
    ".dcm": "dicom",
    ".npy": "npy",
    ".ome.zarr": "zarr",
    ".zarr": "zarr",
}
GZIP = b"\x1f\x8b"

_SIGNATURES = (  # format, offset, bytes. DICOM is first, as its preamble may imitate a TIFF.
    ("dicom", 128, b"DICM"),
    ("png", 0, b"\x89PNG\r\n\x1a\n"),
    ("jpeg", 0, b"\xff\xd8\xff"),
    ("tiff", 0, (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")),
    ("webp", 8, b"WEBPVP8"),
    ("gif", 0, (b"GIF87a", b"GIF89a")),
    ("npy", 0, b"\x93NUMPY"),
    ("nifti", 344, b"n+1\0"),
    ("nifti", 4, b"n+2\0"),
)
_BARE_DICOM = (b"\x02\0\0\0UL", b"\x02\0\x01\0OB", b"\x08\0\0\0", b"\x08\0\x05\0", b"\x08\0\x08\0")
_ZARR_FILES = ("zarr.json", ".zarray", ".zgroup")


def split_name(path: Path) -> tuple[str, str]:
    """Split a name into its stem and its lower-case suffix, which may be ``.nii.gz``."""
    name = path.name
    suffix = next((s for s in SUFFIXES if name.lower().endswith(s)), path.suffix.lower())
    return name[: len(name) - len(suffix)], suffix


def named_format(path: Path) -> str | None:
    """The format that a name promises."""
    return SUFFIXES.get(split_name(path)[1])


def is_zarr(path: Path) -> bool:
    """Whether a folder is a Zarr array or group."""
    return any((path / name).is_file() for name in _ZARR_FILES)


def sniff(path: Path) -> str | None:
    """The format of a file or Zarr folder by its first bytes, or ``None`` if it is unknown."""
    if not path.is_file():
        return "zarr" if is_zarr(path) else None
    with path.open("rb") as file:
        head = file.read(4096)
    if head.startswith(GZIP):
        try:
            return (
                "nifti" if _match(zlib.decompressobj(31).decompress(head, 512)) == "nifti" else None
            )
        except zlib.error:
            return None
    return _match(head)


def _match(head: bytes) -> str | None:
    for name, offset, signature in _SIGNATURES:
        if head.startswith(signature, offset):
            return name
    if head.startswith(b"BM") and head[15:18] == b"\0\0\0":
        return "bmp"
    return "dicom" if head.startswith(_BARE_DICOM) else None

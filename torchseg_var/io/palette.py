"""The colours that make a label file visible."""

import colorsys

import numpy as np

_OKABE_ITO = ("0072b2", "e69f00", "009e73", "f0e442", "cc79a7", "56b4e9", "d55e00")


def _label_palette() -> np.ndarray:
    """Black, then colours that colour-blind eyes tell apart, then golden-angle hues."""
    first = [list(bytes.fromhex(code)) for code in ("000000", *_OKABE_ITO)]
    rest = [
        colorsys.hsv_to_rgb(i * 0.381966 % 1, 0.45 + i % 3 / 4, 250 - i % 5 * 20)
        for i in range(248)
    ]
    return np.array([*first, *rest]).astype(np.uint8)


LABEL_PALETTE = _label_palette()

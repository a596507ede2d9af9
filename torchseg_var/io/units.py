"""Units of length, as files spell them."""

from collections.abc import Sequence

from torchseg_var.io.image import valid_spacing

METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "µm": 1e-6, "nm": 1e-9, "Å": 1e-10, "inch": 0.0254}

_SPELLINGS = {
    **dict.fromkeys(("um", "micron", "microns", "micrometer", "μm", "\\u00B5m"), "µm"),
    **dict.fromkeys(("", "pixel", "pixels", "unknown")),
    "meter": "m",
    "centimeter": "cm",
    "millimeter": "mm",
    "nanometer": "nm",
    "angstrom": "Å",
    "in": "inch",
}


def common_unit(
    sizes: Sequence[tuple[float | None, str | None]],
) -> tuple[tuple[float, ...] | None, str | None]:
    """Turn a (size, unit) for each axis into one spacing, in the unit of the last axis."""
    spacing = valid_spacing([size for size, _ in sizes])
    if spacing is None:
        return None, None
    units = [_SPELLINGS.get(str(unit or ""), str(unit)) for _, unit in sizes]
    unit = units[-1]
    if len(set(units)) == 1:
        return (None, None) if unit is None and set(spacing) == {1.0} else (spacing, unit)
    if not set(units) <= set(METRES):
        return None, None
    metres = [METRES[str(name)] for name in units]
    return tuple(size * (m / metres[-1]) for size, m in zip(spacing, metres, strict=True)), unit

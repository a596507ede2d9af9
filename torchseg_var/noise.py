"""Seeded noise models. Each takes an array or a tensor, and returns a noisy copy of that kind.

Example:
    >>> image, truth = tsv.scenes.shapes()
    >>> tsv.noise.salt_and_pepper(image, 0.3, seed=0).shape
    (128, 128)
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def gaussian(image: Any, std: float, *, seed: int | None = None) -> Any:
    """Add white Gaussian noise of deviation `std`, unclipped."""
    clean = _values(image, "std", std)
    return _like(clean + std * np.random.default_rng(seed).standard_normal(clean.shape), image)


def rician(image: Any, std: float, *, seed: int | None = None) -> Any:
    """The magnitude of the image plus complex Gaussian noise, as in MRI."""
    clean = _values(image, "std", std)
    real, imaginary = std * np.random.default_rng(seed).standard_normal((2, *clean.shape))
    return _like(np.hypot(clean + real, imaginary), image)


def salt_and_pepper(image: Any, amount: float, *, seed: int | None = None) -> Any:
    """Set a share `amount` of the values, each on its own, to the image's minimum or maximum."""
    return _impulses(image, amount, seed, extreme=True)


def random_valued(image: Any, amount: float, *, seed: int | None = None) -> Any:
    """Draw a share `amount` of the values uniformly between the image's minimum and maximum."""
    return _impulses(image, amount, seed, extreme=False)


def _impulses(image: Any, amount: float, seed: int | None, *, extreme: bool) -> Any:
    clean = _values(image, "amount", amount, 1.0)
    hit, level = np.random.default_rng(seed).random((2, *clean.shape))
    impulses = clean.min() + np.ptp(clean) * (level.round() if extreme else level)
    return _like(np.where(hit < amount, impulses, clean), image)


def _values(image: Any, name: str, level: float, most: float = np.inf) -> NDArray[Any]:
    if not 0 <= level <= most:
        raise ValueError(f"{name} must be between 0 and {most:g}, not {level}.")
    return np.asarray(image.detach().cpu().double() if hasattr(image, "detach") else image, float)


def _like(noisy: NDArray[Any], image: Any) -> Any:
    if hasattr(image, "new_tensor"):
        return (image if image.is_floating_point() else image.float()).new_tensor(noisy)
    return noisy.astype(np.float32 if np.asarray(image).dtype == np.float32 else np.float64)

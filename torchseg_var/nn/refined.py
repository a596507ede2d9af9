"""A network followed by a layer that sees the network's input."""

from typing import Any

from torch import Tensor, nn


class Refined(nn.Module):
    """Refine a network's logits, with its input as the guide.

    The output keeps the network's form. Of a dict, the entry `key` is refined; of a tuple or a
    list, the first item. The rest, such as torchvision's `"aux"`, passes through.

    Args:
        network: Takes images `(B, C, *S)` and gives logits.
        layer: Called as `layer(logits, images)`: a `TVLayer` or a `SolverLayer`.
        key: Where a dict holds the logits.

    Example:
        >>> net = tsv.Refined(torch.nn.Conv2d(3, 4, 4, stride=4), tsv.TVLayer())
        >>> net(torch.rand(2, 3, 32, 32)).shape
        torch.Size([2, 4, 32, 32])
    """

    def __init__(self, network: nn.Module, layer: nn.Module, *, key: str = "out") -> None:
        super().__init__()
        for name, module in (("network", network), ("layer", layer)):
            if not isinstance(module, nn.Module):
                raise TypeError(f"{name} must be an instance of a torch module, not {module!r}.")
        if hasattr(layer, "solve"):
            raise TypeError(
                f"layer must take logits first; use SolverLayer({layer._get_name()}())."
            )
        self.network, self.layer, self.key = network, layer, key

    def forward(self, images: Tensor, **inputs: Any) -> Any:
        """Run both. `inputs`, such as `spacing` or `mask`, go to the layer."""
        output = self.network(images)
        return self._replaced(output, self.layer(logits_in(output, self.key), images, **inputs))

    def _replaced(self, output: Any, logits: Tensor) -> Any:
        if isinstance(output, Tensor):
            return logits
        if isinstance(output, dict):
            output = output.copy()
            output[self.key] = logits
            return output
        items = [logits, *output[1:]]
        return type(output)(*items) if hasattr(output, "_fields") else type(output)(items)


def logits_in(output: Any, key: str = "out") -> Tensor:
    """The main logits in a network's output."""
    if isinstance(output, dict):
        if key not in output:
            raise ValueError(f"key must be one of the network's {list(output)}, not {key!r}.")
        return output[key]
    return output[0] if isinstance(output, tuple | list) else output

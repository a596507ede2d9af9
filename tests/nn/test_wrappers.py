"""SolverLayer and Refined. Training through each model is in tests/models/test_training.py."""

from collections import OrderedDict, namedtuple

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchseg_var as tsv

IMAGES = torch.rand(2, 3, 12, 12, generator=torch.Generator().manual_seed(0))
Heads = namedtuple("Heads", "main extra")


class Packing(nn.Module):
    def __init__(self, pack):
        super().__init__()
        self.pack = pack

    def forward(self, images):
        return self.pack(images[..., ::2, ::2], "extra")


@pytest.mark.parametrize(
    ("pack", "main", "extra"),
    [
        (lambda a, b: OrderedDict(out=a, aux=b), "out", "aux"),
        (lambda a, b: {"aux": b, "logits": a}, "logits", "aux"),
        (lambda a, b: (a, b), 0, 1),
        (lambda a, b: [a, b], 0, 1),
        (Heads, 0, 1),
    ],
)
def test_refined_keeps_the_form_of_the_output(pack, main, extra):
    net = tsv.Refined(Packing(pack), tsv.TVLayer(), key=main or "out")
    output = net(IMAGES, spacing=(2, 1))
    assert type(output) is type(pack(0, 0))
    assert output[extra] == "extra"
    assert torch.equal(output[main], net.layer(IMAGES[..., ::2, ::2], IMAGES, spacing=(2, 1)))


@pytest.mark.slow
def test_refined_trains_a_torchvision_network_under_autocast():
    from torchvision.models.segmentation import deeplabv3_mobilenet_v3_large

    network = deeplabv3_mobilenet_v3_large(num_classes=3, aux_loss=True, weights_backbone=None)
    net = tsv.Refined(network, tsv.TVLayer()).to(memory_format=torch.channels_last)
    with torch.autocast("cpu"):
        output = net(IMAGES.repeat(1, 1, 3, 3).contiguous(memory_format=torch.channels_last))
        loss = sum(x.log_softmax(1).mean() for x in output.values())
    loss.backward()
    assert {name: x.shape for name, x in output.items()} == dict.fromkeys(
        ("out", "aux"), (2, 3, 36, 36)
    )
    assert all(parameter.grad.isfinite().all() for parameter in net.parameters())
    assert net.layer.raw_region.grad != 0


def test_solver_layer_returns_the_models_logits():
    model, logits = tsv.ChanVese(steps=2), IMAGES[:, :2].flip(0)
    layer = tsv.SolverLayer(model)
    wanted = model(IMAGES, logits=logits, smoothness=0.5, output="logits")
    assert torch.equal(layer(logits, IMAGES, smoothness=0.5), wanted)
    one = layer(logits.diff(dim=1), IMAGES, smoothness=0.5)
    assert_close(one, wanted.diff(dim=1), atol=1e-4, rtol=0)
    assert torch.equal(nn.Sequential(layer)(logits), model(logits=logits, output="logits"))


def test_bad_input_is_named():
    for name, call in [
        ("model must be a model", lambda: tsv.SolverLayer(tsv.ChanVese)),
        ("layer must be an instance", lambda: tsv.Refined(nn.Identity(), tsv.TVLayer)),
        ("use SolverLayer", lambda: tsv.Refined(nn.Identity(), tsv.ChanVese())),
        ("key must be", lambda: tsv.Refined(Packing(lambda a, b: {"a": a}), tsv.TVLayer())(IMAGES)),
    ]:
        with pytest.raises((ValueError, TypeError), match=name):
            call()

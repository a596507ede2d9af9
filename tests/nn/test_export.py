"""torch.compile, torch.export and ONNX give what eager mode gives."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchseg_var as tsv

pytestmark = pytest.mark.slow


def random(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed))


class Head(nn.Conv2d):
    def forward(self, images):
        return {"out": super().forward(images), "aux": images}


def build(name, **options):
    torch.manual_seed(0)
    torch.compiler.reset()
    image = random(2, 3, 10, 12)
    if name == "layer":
        return tsv.TVLayer(steps=2, **options), (random(2, 4, 5, 6, seed=1), image)
    if name == "refined":
        return tsv.Refined(Head(3, 1, 2, stride=2), tsv.TVLayer(steps=2)), (image,)
    return tsv.ChanVese(steps=1, iterations=2, learn="smoothness"), (image[:, :1].clone(),)


def with_gradients(call, module, inputs):
    output = call(*inputs)
    main = output["out"] if isinstance(output, dict) else output
    return output, torch.autograd.grad(main.square().mean(), list(module.parameters()))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("layer", {}),
        ("layer", {"backward": "truncated", "backward_steps": 1}),
        ("layer", {"backward": "checkpoint"}),
        ("refined", {}),
        ("region model", {}),
    ],
)
def test_compiles_as_one_graph(name, options):
    module, inputs = build(name, **options)
    compiled = torch.compile(module, fullgraph=True, backend="eager")
    found, wanted = (with_gradients(call, module, inputs) for call in (compiled, module))
    assert_close(found, wanted, atol=1e-4, rtol=1e-4)


def test_compiles_with_inductor():
    module, (logits, _) = build("layer")
    compiled = torch.compile(module, fullgraph=True)
    found, wanted = (with_gradients(call, module, (logits,)) for call in (compiled, module))
    assert_close(found, wanted, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("name", ["layer", "refined", "region model"])
def test_exports(name):
    module, inputs = build(name)
    exported = torch.export.export(module, inputs).module()
    others = [x.flip(-1) ** 2 for x in inputs]
    assert_close(exported(*others), module(*others), atol=1e-4, rtol=1e-4)


def test_onnx_runtime_agrees_at_any_size(tmp_path):
    import onnxruntime

    layer, inputs = (
        tsv.TVLayer(steps=3).eval(),
        (random(2, 4, 10, 12), random(2, 3, 10, 12, seed=1)),
    )
    axes = dict.fromkeys((0, 2, 3), torch.export.Dim.DYNAMIC)
    torch.onnx.export(layer, inputs, tmp_path / "layer.onnx", dynamic_shapes=(axes, axes))
    session = onnxruntime.InferenceSession(tmp_path / "layer.onnx")
    for logits, guide in [
        inputs,
        (random(3, 4, 17, 9), 1e-3 * random(3, 3, 17, 9, seed=1)),
        (random(1, 4, 8, 8), torch.zeros(1, 3, 8, 8)),
    ]:
        (found,) = session.run(None, {"logits": logits.numpy(), "guide": guide.numpy()})
        assert_close(torch.from_numpy(found), layer(logits, guide), atol=1e-4, rtol=1e-4)

import pytest
import torch
from torch.testing import assert_close

from torchseg_var.terms.objects import price, price_kernel


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize(
    ("grid", "spacing"), [((13, 17), (1, 2)), ((1, 1), (1, 1)), ((5, 7, 9), (3, 1.5, 1))]
)
def test_the_fused_price_is_its_definition(fused, grid, spacing, masked):
    generator = torch.Generator().manual_seed(0)
    fine, smooth, chance = torch.randn(3, 2, 1, *grid, generator=generator)
    constants = torch.tensor([[0.5, 0.1, 3, 2], [1.2, -0.3, 1, 0.5]])
    inputs = (fine, smooth, constants, 2.0, spacing, chance > -0.5 if masked else None)
    assert_close(price_kernel.price(*inputs), price.price(*inputs))

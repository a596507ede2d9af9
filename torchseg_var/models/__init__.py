"""The segmentation models. Import them from `torchseg_var`, which loads each on first use."""

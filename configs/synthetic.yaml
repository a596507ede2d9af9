# A small U-Net with a TVLayer, on synthetic images. It needs no files.
#   python -m torchseg_var.train fit --config configs/synthetic.yaml
trainer:
  max_epochs: 10
model:
  layer:
    class_path: torchseg_var.TVLayer
data:
  class_path: torchseg_var.train.SyntheticData
  init_args:
    classes: 3

# A small U-Net from points or scribbles; the losses stand in for the missing labels.
#   python -m torchseg_var.train fit --config configs/scribbles.yaml \
#       --data.images FOLDER --data.masks FOLDER
trainer:
  max_epochs: 20
model:
  losses:
    tv: {class_path: torchseg_var.losses.TVLoss}
    region: {class_path: torchseg_var.losses.RegionLoss}
  loss_weights: {tv: 2.0, region: 0.1}
  losses_after: 40
data:
  class_path: torchseg_var.train.FolderData
  init_args:
    images: data/images
    masks: data/scribbles
    classes: 3
    ignore: 255
    size: [128, 128]

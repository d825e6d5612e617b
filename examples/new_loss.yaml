# cender train input=points.csv config=examples/new_loss.yaml out=model
training:
  volumes: 10
tracker:
  assignment: probability # the network alone, so that the scores are its own
  network:
    _target_: new_loss.GatedBackbone
    width: 256
    d: 64
  loss:
    _target_: new_loss.FocalLoss
    scale: ${tracker.s}
    focus: 2.0
  optimizer:
    _target_: torch.optim.AdamW
    lr: 3e-3
  training:
    copies: 100
trainer:
  max_epochs: 4
  gradient_clip_val: 5.0

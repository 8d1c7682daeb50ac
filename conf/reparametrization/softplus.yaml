_target_: torchpet.Softplus
unit: auto
smoothing: auto
power: auto

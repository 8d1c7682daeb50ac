_target_: torchpet.HMC
step_size: auto
path_length: auto
target_acceptance: auto # 0.9

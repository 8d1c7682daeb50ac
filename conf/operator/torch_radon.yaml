_target_: torchpet.TorchRadon
fwhm: 0.0 # of the resolution model
fwhm_sd: 0.0 # its uncertainty; above 0, the width is sampled

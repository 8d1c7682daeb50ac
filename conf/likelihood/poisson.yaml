_target_: torchpet.Poisson
background_sd: 0.0 # the relative uncertainty of the background's scale; above 0, it is sampled
additive: null # terms of your own that add to the background, as a list or by name

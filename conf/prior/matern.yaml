_target_: torchpet.Matern
variance: auto
length: auto
mean: auto # of z: a number, or an image file
tv_weight: 0.0
edge_weight: auto
bend_weight: auto
skip_air: auto
terms: null # of your own, as a list or by name

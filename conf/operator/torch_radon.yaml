_target_: torchpet.TorchRadon
fwhm: 0.0 # of the resolution model
fwhm_sd: 0.0 # its uncertainty; above 0, the width is sampled
fwhm_axial: null # the width along the scanner's axis, if it is not fwhm
fwhm_growth: 0.0 # parallax: at the radius r, the radial width is sqrt(fwhm^2 + (fwhm_growth r)^2)
transforms: null # of the image, your own, as a list or by name
allow_for_pixels: auto # take the pixels' own blur off; auto does with the default prior or anatomy

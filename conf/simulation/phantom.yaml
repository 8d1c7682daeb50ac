# The options of torchpet.simulate.
phantom: brain # or body, paper, smooth_brain, thorax, rods
variant: 0
image: null # an activity image, in place of the phantom
normalize: false
image_size: null # null: 128, or the image's own
pixel_size: null
length_unit: mm # or pixel
planes: null
first_plane: null
views: 60
bins: null # null: enough to span the diagonal
counts: 450000
factor: null # counts per unit line integral, in place of counts
background_fraction: 0.0
attenuation: false
fwhm: 0.0
seed: 0
events: false # a fully 3-D list of events, by default on 24 x 48 x 48 voxels
tof_fwhm: 0.0 # of a list's time of flight, in mm; 0: none

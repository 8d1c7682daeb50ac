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
scatter: false # follow a list's photons on after they scatter; needs attenuation
energy_window: null # [low,high] in keV; null: [425,650]
energy_resolution: null # FWHM at 511 keV over 511 keV; null: 0.12
duration: 600.0 # of a list, in seconds
half_life: null # seconds; null: no decay
branching_ratio: null # positrons for each decay; null: 1
concentration: null # the Bq/mL that a value of 1 stands for, in a list
ct: false # write a list's mu-map as a CT at 120 kV

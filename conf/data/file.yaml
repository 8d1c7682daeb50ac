# The options of torchpet.read_scan. With no path, a scan is simulated.
path: null
convention: null # torchpet, stir, skimage or matlab
angles: null
angle_unit: null # radians or degrees
bin_positions: null
bin_size: null
image_size: null
pixel_size: null
plane_spacing: null
factors: null
background: null
delayeds: null
mask: null
mu_map: null
mu_unit: null # 1/cm or 1/mm
calibration: 1.0
activity_unit: null
planes: null # one plane, or [first,last]
sum_planes: false
image_planes: null
oblique: false
time: null # [start,end] in seconds
half_life: null # seconds
norm: null
crystal_map: null
additive: null # STIR's additive term, in place of background
span: null # summed or averaged

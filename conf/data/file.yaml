# The options of torchpet.read_scan. With no path, a scan is simulated.
# `python -m scripts.reference` writes this file from torchpet/io/scans/options.py.
path: null
convention: null # torchpet, stir, skimage or matlab
angles: null # array or list
angle_unit: null # radians or degrees
bin_positions: null # array or list
bin_size: null # mm
image_size: null # n or [rows,columns]
pixel_size: null # mm, or the scan's unit of length
plane_spacing: null # mm
factors: null # array
background: null # array or number
delayeds: null # array
mask: null # array
mu_map: null # image, or a list
mu_unit: null # 1/cm, 1/mm or HU, or a list
kvp: null # kV
calibration: 1.0 # number
activity_unit: null # text
planes: null # n or [first,last]
sum_planes: false # true or n
image_planes: null # n
oblique: false # true
time: null # [start,end] in seconds
half_life: null # seconds
norm: null # file
crystal_map: null # file
additive: null # array
span: null # summed or averaged
binned: auto # auto, true or false
quantity: null # concentration, suv or sul
isotope: null # a name such as F-18
branching_ratio: null # number
exam: null # a DICOM PET series or a BIDS sidecar
dose: null # MBq
injection_time: null # seconds
weight: null # kg
height: null # cm
sex: null # M, F or O
scatter: auto # auto, true or false
energy_window: null # [low,high] in keV
energy_resolution: null # number

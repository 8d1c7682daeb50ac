_target_: torchpet.Anatomy
labels: null # a label image that the posterior is to know
error: auto # the rms error of its outlines, in the scan's unit of length; 0 if they are exact
image: null # an MR or CT image to guide the prior
names: null # a FreeSurfer look-up table or a BIDS dseg.tsv
groups: null # composite regions: a file of them, or {name: [label, label]}

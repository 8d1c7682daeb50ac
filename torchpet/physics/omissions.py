"""The notes that tell a user which effects a scan's model leaves out."""

NO_SCATTER = (
    "There is no scatter estimate, so scattered photons count as activity. In measured data that "
    "overstates it, most of all in cold regions, beyond the intervals. torchpet makes one from "
    "data.mu_map and data.energy_window, or takes yours as data.background."
)
NO_NORM = "There is no norm, so all crystals count alike. Their differences can show as artifacts."
NO_ATTENUATION = "There is no data.mu_map, so the image is not corrected for attenuation."

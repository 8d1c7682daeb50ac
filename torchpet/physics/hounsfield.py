"""Between a CT's Hounsfield units and the attenuation coefficient μ at 511 keV.

μ follows two straight lines in HU + 1000, which meet near 50 HU. The first is that of mixtures of
air and water. The second, of water and bone, is flatter and depends on the tube's voltage, since
calcium absorbs X-rays far better than it does annihilation photons. The constants are those of
Carney et al., Med. Phys. 33:976 (2006).
"""

import numpy as np

AIR = -1000.0  # HU
#: The voltages that CT scanners offer, in kV. The table is extended linearly to them.
LEAST_KVP, MOST_KVP = 70, 150

_WATER_SLOPE = 9.6e-6  # per mm and HU
_KVP = (80, 100, 110, 120, 130, 140)
_BONE_SLOPES = (3.64e-6, 4.43e-6, 4.92e-6, 5.10e-6, 5.51e-6, 5.64e-6)
_BONE_INTERCEPTS = (6.26e-3, 5.44e-3, 4.88e-3, 4.71e-3, 4.24e-3, 4.08e-3)  # per mm


def mu_of_hounsfield(hounsfield: np.ndarray, kvp: float) -> np.ndarray:
    """μ per mm, of a CT that was taken at ``kvp`` kilovolts. It is 0 at and below air."""
    slope, intercept = _bone_line(kvp)
    above_air = np.maximum(hounsfield - AIR, 0)
    return np.minimum(_WATER_SLOPE * above_air, slope * above_air + intercept)


def hounsfield_of_mu(mu: np.ndarray, kvp: float) -> np.ndarray:
    """The CT that would be converted to this μ per mm."""
    slope, intercept = _bone_line(kvp)
    return AIR + np.maximum(mu / _WATER_SLOPE, (mu - intercept) / slope)


def _bone_line(kvp: float) -> tuple[float, float]:
    from scipy.interpolate import make_interp_spline

    table = np.column_stack([_BONE_SLOPES, _BONE_INTERCEPTS])
    slope, intercept = make_interp_spline(_KVP, table, k=1)(kvp).tolist()
    return slope, intercept

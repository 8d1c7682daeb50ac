"""torch-radon's CUDA projector as an operator. The library is imported only when it is used."""

import importlib
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpet.errors import InputError
from torchpet.kernels.separable import blur
from torchpet.model.operators import Projector, Radon
from torchpet.scan import Scan

_BLOCK = 16  # version 1 takes square images whose side is a multiple of this
_TOLERANCE = 0.05  # of the self-check: far above interpolation's share, below half a pixel's shift


class TorchRadon(Projector):
    """``Radon``'s line integrals by torch-radon, version 1 or 2, for evenly spaced bins.

    On first use, both directions are checked against ``Radon``. The back-projection is not the
    exact adjoint, which costs acceptance but not correctness.
    """

    def setup(self, scan: Scan) -> None:
        super().setup(scan)
        if scan.angles is None:
            raise InputError(
                "operator=torch_radon needs a sinogram of parallel lines, and this scan has "
                "another geometry. Use operator=radon, which runs on a GPU too."
            )
        self._library, self._scan = _library(), scan
        self._pair: tuple[Callable[[Tensor], Tensor], ...] = ()
        positions = scan.bin_positions / self.grid.pixel_size
        self._reversed = bool(positions[0] > positions[-1])
        steps = np.diff(positions := np.sort(positions))
        self._spacing = float(steps.mean()) if len(steps) else 1.0
        # The library centres its bins, so bins that are off centre are cut from a longer row.
        excess = (positions[0] + positions[-1]) / self._spacing
        if np.any(np.abs(steps / self._spacing - 1) > 1e-3) or abs(excess - round(excess)) > 0.02:
            raise InputError(
                "operator=torch_radon needs evenly spaced bins, with the axis at the centre or "
                "the edge of one. Use operator=radon, which runs on a GPU too."
            )
        self._extra_bins = (max(round(excess), 0), max(-round(excess), 0))
        rows, columns = self.grid.shape[-2:]
        self._side = -(-max(rows, columns) // _BLOCK) * _BLOCK
        if hasattr(self._library, "ParallelBeam"):
            self._margins = (0, 0)
        elif rows % 2 or columns % 2:
            raise InputError("torch-radon 1 needs an even data.image_size. Set one, or upgrade it.")
        else:
            self._margins = ((self._side - rows) // 2, (self._side - columns) // 2)

    def _project(self, image: Tensor) -> Tensor:
        top, left = self._margins
        planes = pad(image.reshape(-1, *image.shape[-2:]), (left, left, top, top))
        wide = self._functions(image)[0](planes.float().contiguous())
        sinogram = pad(wide, [-count for count in self._extra_bins]) * self.grid.pixel_size
        sinogram = sinogram.flip(-1) if self._reversed else sinogram
        return sinogram.reshape(*image.shape[:-2], *sinogram.shape[-2:]).to(image.dtype)

    def _back_project(self, sinogram: Tensor) -> Tensor:
        top, left = self._margins
        planes = sinogram.reshape(-1, *sinogram.shape[-2:])
        wide = pad(planes.flip(-1) if self._reversed else planes, self._extra_bins)
        image = self._functions(sinogram)[1](wide.float().contiguous())
        image = pad(image, (-left, -left, -top, -top)) * self.grid.pixel_size
        return image.reshape(len(sinogram), *self.grid.shape).to(sinogram.dtype)

    def _functions(self, like: Tensor) -> tuple[Callable[[Tensor], Tensor], ...]:
        if not self._pair:
            self._pair = self._connect()
            try:
                self._check(like.device)
            except Exception as error:
                self._pair = ()
                if like.is_cuda or isinstance(error, InputError):
                    raise
                raise InputError(
                    "operator=torch_radon runs only on an NVIDIA GPU. Set device=cuda, with a "
                    "CUDA build of PyTorch, or use operator=radon."
                ) from error
        return self._pair

    def _connect(self) -> tuple[Callable[[Tensor], Tensor], ...]:
        angles = torch.tensor(self._scan.angles, dtype=torch.float32)
        bins = len(self._scan.bin_positions) + sum(self._extra_bins)
        if hasattr(self._library, "ParallelBeam"):
            volume = self._library.Volume2D()
            volume.set_size(*self.grid.shape[-2:])
            beam = self._library.ParallelBeam(bins, angles, self._spacing, volume)
            return beam.forward, beam.backward
        radon = self._library.Radon(self._side, angles, det_count=bins, det_spacing=self._spacing)
        return radon.forward, radon.backprojection

    def _check(self, device: torch.device) -> None:
        """Compare both directions with the built-in projector, on blobs with no symmetry."""
        reference = Radon()
        reference.setup(self._scan)
        rows, columns = self.grid.shape[-2:]
        y, x = np.indices((rows, columns))
        plane = sum(
            height * np.exp(-((y - down * rows) ** 2 + (x - across * columns) ** 2) / (2 * 2.0**2))
            for height, down, across in ((1.0, 0.3, 0.62), (0.6, 0.58, 0.45))
        )
        image = torch.tensor(plane, dtype=torch.float32).expand(1, *self.grid.shape)
        sinogram = reference(image)
        back = self._back_project(sinogram.to(device)).cpu(), reference.adjoint(sinogram)
        pairs = {
            "projection": (self._project(image.to(device)).cpu(), sinogram),
            # Blurred, because an exact adjoint has a moiré where bins are wider than pixels.
            "back-projection": [blur(part, [1.5 * self._spacing] * image[0].ndim) for part in back],
        }
        for name, (found, wanted) in pairs.items():
            error = float((found - wanted).norm() / wanted.norm())
            if not error <= _TOLERANCE:
                raise InputError(
                    f"torch-radon's {name} differs from the built-in one by {error:.0%}, so this "
                    "version has another convention. Use operator=radon, which runs on a GPU too."
                )


def _library() -> Any:
    try:
        return importlib.import_module("torch_radon")
    except (ImportError, OSError) as error:
        raise InputError(
            f"operator=torch_radon needs an NVIDIA GPU and the torch-radon library ({error}). "
            "Install the conda package carterbox-torch-radon, or use operator=radon."
        ) from error

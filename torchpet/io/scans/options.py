"""What the user asks of a scan's reader."""

from collections.abc import Collection
from dataclasses import dataclass, fields
from pathlib import Path

from torchpet.errors import InputError, number


@dataclass
class Options:
    """The options of ``read_scan``, which describes them."""

    convention: str | None = None
    angles: str | Path | list[float] | None = None
    angle_unit: str | None = None
    bin_positions: str | Path | list[float] | None = None
    bin_size: float | None = None
    image_size: int | list[int] | None = None
    pixel_size: float | None = None
    plane_spacing: float | None = None
    factors: str | Path | None = None
    background: str | Path | float | None = None
    delayeds: str | Path | None = None
    mask: str | Path | None = None
    mu_map: str | Path | None = None
    mu_unit: str | None = None
    calibration: float = 1.0
    activity_unit: str | None = None
    planes: int | list[int] | None = None
    sum_planes: bool | int = False
    image_planes: int | None = None
    oblique: bool = False
    time: list[float] | None = None
    half_life: float | None = None
    norm: str | Path | None = None
    crystal_map: str | Path | None = None
    additive: str | Path | None = None
    span: str | None = None

    def __post_init__(self) -> None:
        self.calibration = number("data.calibration", self.calibration, above=0)
        if self.bin_size is not None:
            self.bin_size = number("data.bin_size", self.bin_size, above=0)
        if self.mu_map is None and self.mu_unit is not None:
            raise InputError("data.mu_unit is set, but there is no data.mu_map.")
        if self.span not in (None, "summed", "averaged"):
            raise InputError(f"data.span must be summed or averaged; got {self.span!r}.")
        if self.additive is not None and self.background is not None:
            raise InputError(
                "Set data.additive or data.background, not both: the background is the additive "
                "term times the factors."
            )
        if self.additive is not None and self.mu_map is not None:
            raise InputError(
                "data.additive needs the very factors that it was divided by, attenuation "
                "included, as data.factors. Leave out data.mu_map, or give data.background."
            )

    def refuse(self, names: Collection[str], kind: str) -> None:
        """The same as ``allow_only`` with all the others."""
        self.allow_only({field.name for field in fields(self)} - set(names), kind)

    def allow_only(self, names: Collection[str], kind: str) -> None:
        """Refuse by name the other options that are set, which a ``kind`` of file cannot use."""
        unused = []
        for field in fields(self):
            value = getattr(self, field.name)
            is_set = value is not None if field.default is None else value != field.default
            if is_set and field.name not in names:
                unused.append(f"data.{field.name}")
        if unused:
            raise InputError(f"it is {kind}. Leave out {', '.join(unused)}.")

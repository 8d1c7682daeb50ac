"""DICOM files of the less usual kinds."""

import numpy as np
import pydicom
from pydicom import uid


def item(**tags):
    """A dataset; a dict among the values is a sequence of one item."""
    found = pydicom.Dataset()
    found.update({k: [item(**v)] if isinstance(v, dict) else v for k, v in tags.items()})
    return found


def save(path, kind, file):
    file.SOPClassUID, file.SOPInstanceUID = kind, uid.generate_uid()
    file.ensure_file_meta()
    file.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    file.save_as(path, enforce_file_format=True)
    return path


def save_frames(path, stored, heights, groups, kind=uid.EnhancedPETImageStorage, **tags):
    """Frames of 2 mm pixels about the axis, 4 mm thick."""
    stored, file = np.asarray(stored, np.uint8), item(**tags)
    file.set_pixel_data(stored, "MONOCHROME2", 8)
    if tags.get("SegmentationType") == "BINARY":
        file.BitsAllocated, file.BitsStored, file.HighBit = 1, 1, 0
        file.PixelData = pydicom.pixels.pack_bits(stored)
    corner = [1 - n for n in stored.shape[:0:-1]]
    file.SharedFunctionalGroupsSequence = [
        item(
            PixelMeasuresSequence={"PixelSpacing": [2, 2], "SliceThickness": 4},
            PlaneOrientationSequence={"ImageOrientationPatient": [1, 0, 0, 0, 1, 0]},
        )
    ]
    file.PerFrameFunctionalGroupsSequence = [
        item(PlanePositionSequence={"ImagePositionPatient": [*corner, z]}, **group)
        for z, group in zip(heights, groups, strict=True)
    ]
    return save(path, kind, file)


def save_segments(path, frames, kind="BINARY", **tags):
    """``frames`` has a segment's number, a height and a mask for each."""
    numbers, heights, masks = zip(*frames, strict=True)
    groups = [{"SegmentIdentificationSequence": {"ReferencedSegmentNumber": k}} for k in numbers]
    tags["SegmentSequence"] = [item(SegmentNumber=k, SegmentLabel=f"part {k}") for k in {*numbers}]
    tags |= {"Modality": "SEG", "SegmentationType": kind}
    return save_frames(path, masks, heights, groups, uid.SegmentationStorage, **tags)


def save_boxes(path, structures):
    """An RT structure set. Each contour is a box: its least and most x, the same of y, and z."""

    def contour(left, right, front, back, z):
        corners = [left, front, z, right, front, z, right, back, z, left, back, z]
        return item(ContourGeometricType="CLOSED_PLANAR", ContourData=corners)

    file = item(
        Modality="RTSTRUCT",
        StructureSetROISequence=[item(ROINumber=k, ROIName=f"roi {k}") for k in structures],
        ROIContourSequence=[
            item(ReferencedROINumber=k, ContourSequence=[contour(*box) for box in boxes])
            for k, boxes in structures.items()
        ],
    )
    return save(path, uid.RTStructureSetStorage, file)

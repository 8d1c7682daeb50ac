"""PETSIRD files, written here with the package of that name."""

import numpy as np
import pytest

import torchpet as tp
from tests.io.vendor_lists import (
    COARSE,
    SOURCE,
    crossing,
    cut_and_corrupt,
    decoded,
    in_world,
    peak,
    photons,
)
from torchpet.io.scans.lists.petsird_file import decode_petsird

petsird = pytest.importorskip("petsird", reason="needs the petsird extra")
get_detection_efficiency = pytest.importorskip("petsird.helpers").get_detection_efficiency


def moved(angle=0.0, shift=(0, 0, 0)):
    c, s = np.cos(angle), np.sin(angle)
    matrix = np.column_stack([[[c, -s, 0], [s, c, 0], [0, 0, 1]], shift])
    return petsird.RigidTransformation(matrix=matrix.astype(np.float32))


def edges(*values):
    return petsird.BinEdges(edges=np.array(values, np.float32))


def petsird_parts(count=600):
    """A ring of two types of module, with one and two energy windows, and three time blocks."""
    random, types, places, bins = np.random.default_rng(3), [], [], []
    corners = np.indices((2, 2, 2), np.float32).reshape(3, 8).T * 4 + np.float32([48, -2, -2])
    box = petsird.BoxShape(corners=[petsird.Coordinate(c=corner) for corner in corners])
    elements = [(turn, z) for turn in (0, np.pi / 16) for z in (-15, -5, 5, 15)]
    for kind in (0, 1):
        turns = (2 * np.arange(8) + kind) * np.pi / 8
        inside = petsird.ReplicatedBoxSolidVolume(
            object=petsird.BoxSolidVolume(shape=box),
            transforms=[moved(turn, (0, 0, z)) for turn, z in elements],
        )
        module = petsird.DetectorModule(detecting_elements=inside)
        transforms = [moved(turn, (0, 0, 30)) for turn in turns]
        types.append(petsird.ReplicatedDetectorModule(object=module, transforms=transforms))
        places += [(50 * np.cos(a + b), 50 * np.sin(a + b), z) for a in turns for b, z in elements]
        bins += [(kind, (kind + 1) * element) for element in range(64)]

    def triangle(of):
        return [[of(0, 0)], [of(1, 0), of(1, 1)]]

    def groups(i, j):
        return [
            [-1 if (i, m) == (j, n) else (m + n) % 2 for n in range(m + 1 if i == j else 8)]
            for m in range(8)
        ]

    def tables(i, j):
        values = random.uniform(0.8, 1.2, (2, 8 * i + 8, 8 * j + 8)).tolist()
        return [petsird.ModulePairEfficiencies(values=v, sgid=k) for k, v in enumerate(values)]

    info = petsird.ScannerInformation(
        scanner_geometry=petsird.ScannerGeometry(replicated_modules=types),
        tof_bin_edges=triangle(lambda i, j: edges(*range(-48, 57, 4))),
        tof_resolution=triangle(lambda i, j: 12.0),
        event_energy_bin_edges=[edges(430, 650), edges(430, 500, 650)],
        detection_efficiencies=petsird.DetectionEfficiencies(
            calibration_factor=3.0,
            detection_bin_efficiencies=[random.uniform(0.8, 1.2, n).tolist() for n in (64, 128)],
            module_pair_sgidlut=triangle(groups),
            module_pair_efficiencies_vectors=triangle(tables),
        ),
    )
    blocks = [
        petsird.EventTimeBlock(
            time_interval=petsird.TimeInterval(start=start, stop=start + 1000),
            prompt_events=triangle(lambda i, j: []),
            delayed_events=triangle(lambda i, j: []),
        )
        for start in (0, 1000, 2000)
    ]
    for n, hits in enumerate(photons(count, 50, 40)):
        nearest = np.linalg.norm(hits[:, None] - np.array(places), axis=2).argmin(axis=1)
        arrivals = zip(nearest, np.linalg.norm(hits - SOURCE, axis=1), strict=True)
        (j, b, t2), (i, a, t1) = sorted((*bins[k], path) for k, path in arrivals)
        event = petsird.CoincidenceEvent(
            detection_bins=[a + i * (n % 2), b], tof_idx=int(((t1 - t2) / 2 + 48) // 4)
        )
        block = blocks[n % 3]
        (block.prompt_events if n % 10 else block.delayed_events)[i][j].append(event)
    return info, [petsird.TimeBlock.EventTimeBlock(block) for block in blocks]


def save_petsird(folder, info, blocks):
    with petsird.BinaryPETSIRDWriter(str(folder / "list.bin")) as writer:
        writer.write_header(petsird.Header(scanner=info))
        writer.write_time_blocks(blocks)
    return folder / "list.bin"


def test_a_petsird_list_keeps_its_axes_and_the_sign_of_its_tof(tmp_path):
    info, blocks = petsird_parts()
    info.gantry_alignment = moved(shift=(2, 0, 0))
    path, source = save_petsird(tmp_path, info, blocks), SOURCE + [2, 0, 30]
    events = decoded(decode_petsird, path)
    assert crossing(events) == pytest.approx(source, abs=1)
    first, second = events.scanner.crystals[events.pairs.T]
    way = (second - first) / np.linalg.norm(second - first, axis=1, keepdims=True)
    emitted = ((first + second) / 2 + events.tof[:, None] * way).mean(axis=0)
    assert in_world(events.grid, emitted) == pytest.approx(source, abs=1)
    assert (events.tof_fwhm, events.tof_bin, events.tof_window) == (12, 4, 104)
    assert (events.span, events.delayed.sum()) == ((0, 3), 60)

    scan = tp.read_scan(path, time=[0.8, 2.1], **COARSE)
    assert peak(scan) == pytest.approx(source, abs=3.5)
    assert scan.counts.size == 180 and any("blocks: 1 to 2 s" in note for note in scan.notes)
    assert scan.factors == pytest.approx(events.scanner.factors(*scan.geometry.pairs.T))


def test_petsirds_efficiencies_are_those_of_its_own_helper(tmp_path):
    info, blocks = petsird_parts(9)
    scanner = decoded(decode_petsird, save_petsird(tmp_path, info, blocks)).scanner
    pairs = np.sort(np.random.default_rng(4).integers(192, size=(300, 2)))[:, ::-1]
    wanted = [
        get_detection_efficiency(
            info, [int(a > 63), int(b > 63)], a - 64 * (a > 63), b - 64 * (b > 63)
        )
        for a, b in pairs.tolist()
    ]
    assert scanner.factors(*pairs.T) == pytest.approx(wanted)
    assert scanner.factors(*pairs.T[::-1]) == pytest.approx(wanted)
    assert np.array_equal(scanner.coincident(*pairs.T), np.greater(wanted, 0))


def test_petsird_with_no_efficiencies_mixed_resolutions_and_a_surplus_list(tmp_path):
    info, blocks = petsird_parts(9)
    info.detection_efficiencies, info.tof_resolution[1][0] = petsird.DetectionEfficiencies(), 20.0
    blocks[0].value.prompt_events.append(blocks[0].value.prompt_events[1])
    events = decoded(decode_petsird, save_petsird(tmp_path, info, blocks))
    assert len(events.pairs) == 9 and "left out" in events.notes[0]
    assert events.tof is None and "time of flight is not used" in events.notes[1]
    assert not events.scanner.has_norm and (events.scanner.factors(*events.pairs.T) == 1).all()


def test_what_petsird_may_hold_and_is_refused(tmp_path):
    info, blocks = petsird_parts(30)

    def refused(cause, *more):
        with pytest.raises(tp.InputError, match=cause):
            tp.read_scan(save_petsird(tmp_path, info, [*blocks, *more]))

    when, away = petsird.TimeInterval(start=2000, stop=3000), moved(shift=(0, 0, 9))
    gantry = petsird.GantryMovementTimeBlock(time_interval=when, transforms=[away] * 2)
    refused("gantry moves", petsird.TimeBlock.GantryMovementTimeBlock(gantry))
    bed = petsird.BedMovementTimeBlock(time_interval=when, transform=away)
    refused("bed moves", petsird.TimeBlock.BedMovementTimeBlock(bed))
    assert len(decoded(decode_petsird, tmp_path / "list.bin", time=[2, 3]).pairs) == 10
    event = blocks[0].value.prompt_events[1][0][0]
    event.tof_idx = 26
    refused("TOF bin 26, out of range")
    event.detection_bins[1] = 64
    refused("detection bin 64, out of range")
    info.tof_bin_edges[1][1] = edges(-9, 0, 2, 9)
    refused("uneven")


@pytest.mark.filterwarnings("error")
def test_cut_and_corrupt_files_meet_only_input_errors(tmp_path):
    path = save_petsird(tmp_path, *petsird_parts(300))
    start = len(petsird.PETSIRDWriterBase.schema)
    cut_and_corrupt(path, lambda: decoded(decode_petsird, path), start)

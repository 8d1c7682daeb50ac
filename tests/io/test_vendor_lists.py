"""Scanners' lists, written here from the photons of a source that lies off every axis."""

import sys

import numpy as np
import pytest

import torchpet as tp
from tests.io.vendor_lists import (
    COARSE,
    SOURCE,
    crossing,
    cut_and_corrupt,
    decoded,
    peak,
    photons,
)
from torchpet.errors import limits
from torchpet.io.scans.lists import words
from torchpet.io.scans.lists.mmr import decode_mmr
from torchpet.io.scans.lists.mmr_scanner import MMR, read_norm
from torchpet.io.scans.lists.safir import decode_safir


def with_clock(events, tick, every=100):
    """A tick before each ``every`` events, 10 ms apart from 1 s on."""
    ticks = 1000 + 10 * np.arange(len(events) // every, dtype=events.dtype) + tick
    return np.column_stack([ticks, events.reshape(-1, every)]).ravel()


def mmr_bins(rings, detectors):
    """The first ring, second ring, view and offset of each pair's bin."""
    for_order = []
    for order in (slice(None), slice(None, None, -1)):
        one, other = detectors[:, order].T
        offset = (one - other) % 504 - 252
        for_order.append(np.column_stack([rings[:, order], (one - offset // 2) % 504, offset]))
    return np.where(for_order[0][:, 2:3] < 252, *for_order).T


def save_mmr(folder, **keys):
    hits = photons(1400, 335, 240)
    detectors = np.rint(np.arctan2(hits[..., 0], -hits[..., 1]) * 252 / np.pi).astype(int) % 504
    rings = np.rint(hits[..., 2] / 4.0625 + 31.5).astype(int)
    first, second, view, offset = mmr_bins(rings, detectors)[:, (detectors % 9).all(axis=1)]
    apart = np.abs(second - first)
    before = np.where(apart, 64 + (apart - 1) * (128 - apart) + (second > first) * (64 - apart), 0)
    address = ((before + np.minimum(first, second)) * 252 + view) * 344 + offset + 172
    events = (address[:1000] + 2**30 * (np.arange(1000) % 10 > 0)).astype("<u4")
    np.insert(with_clock(events, 2**31), 5, [0xA0000001, 0xFFFF0000]).tofile(folder / "scan.l")
    keys = {
        "!INTERFILE": "",
        "!originating system": 2008,
        "data format": "CoincidenceList",
        "name of data file": "scan.l",
        "isotope gamma halflife (sec)": 122.2,
        "image duration (sec)": 900,
        **keys,
    }
    (folder / "scan.l.hdr").write_text("".join(f"{k}:={v}\r\n" for k, v in keys.items()))
    return folder / "scan.l.hdr"


def save_norm(folder):
    values = np.random.default_rng(1).uniform(0.5, 1.5, 80_851).astype("<f4")
    values.tofile(folder / "norm.n")
    header = "!INTERFILE:=\n!originating system:=2008\n!name of data file:=renamed.n\n"
    (folder / "norm.n.hdr").write_text(header)
    return values.astype(float)


@pytest.mark.parametrize(
    ("position", "signs"), [("HFS", (-1, -1, -1)), ("FFS", (1, -1, 1)), ("HFP", (1, 1, -1))]
)
def test_an_mmr_list_lies_in_stirs_axes(tmp_path, position, signs):
    events = decoded(decode_mmr, save_mmr(tmp_path, **{"%patient orientation": position}))
    assert crossing(events) == pytest.approx(SOURCE * signs, abs=0.3)
    assert (len(events.pairs), events.delayed.sum()) == (1000, 100)
    assert (events.span, events.half_life, events.per_second) == ((1, 1.091), 122.2, True)
    assert events.scanner.coincident(*events.pairs.T).all()


def test_an_mmr_list_is_read_with_its_norm_from_the_data_file(tmp_path):
    save_mmr(tmp_path).rename(tmp_path / "other.hdr.STIR")
    save_norm(tmp_path)
    scan = tp.read_scan(tmp_path / "scan.l", norm=tmp_path / "norm.n.hdr", **COARSE)
    assert peak(scan) == pytest.approx(-SOURCE, abs=3.5)
    assert not any("no norm" in note for note in scan.notes)


def test_the_mmr_records_344_bins_of_each_view_and_60_rings_apart():
    scanner, ring = MMR(), np.arange(504)
    recorded = scanner.coincident(ring[:, None], ring)
    assert (recorded == recorded.T).all() and not recorded[::9].any()
    assert np.flatnonzero(recorded[2])[[0, -1]].tolist() == [82, 426]
    assert scanner.coincident(1, 253 + 504 * np.array([60, 61])).tolist() == [True, False]


def test_the_mmrs_norm(tmp_path):
    values, random = save_norm(tmp_path), np.random.default_rng(2)
    scanner = MMR(read_norm(tmp_path / "norm.n"))
    pairs = random.integers(64 * 504, size=(500, 2))
    pairs = pairs[scanner.coincident(*pairs.T)]
    first, second, view, offset = mmr_bins(pairs // 504, pairs % 504)
    sizes, wanted = np.array([127, 115, 115, 93, 93, 71, 71, 49, 49, 27, 27]), []
    for difference, total in zip(second - first, first + second, strict=True):
        segment = max(2 * round(abs(difference) / 11) - (difference < 0), 0)
        wanted.append(1 / values[79_040 + sizes[:segment].sum() + total - 63 + sizes[segment] // 2])
    wanted *= values[(first + second) * 344 + offset + 172]
    wanted *= values[43_688 + (offset + 172) * 9 + view % 9] * values[46_784 + pairs - 1].prod(1)
    assert scanner.factors(*pairs.T) == pytest.approx(wanted)
    assert scanner.factors(*pairs.T[::-1]) == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [
        ("!originating system", 1104, "list of another scanner, '1104'"),
        ("%axial compression", 11, "axial compression' is 11"),
        ("%patient orientation", "HFDL", "HFDL"),
        ("horizontal bed translation", "continuous", "bed moves"),
    ],
)
def test_other_siemens_lists_are_refused(tmp_path, key, value, cause):
    with pytest.raises(tp.InputError, match=cause):
        tp.read_scan(save_mmr(tmp_path, **{key: value}))


def test_bad_mmr_files_are_refused(tmp_path):
    header, data, norm = save_mmr(tmp_path), tmp_path / "scan.l", tmp_path / "other.n"
    for content, cause in [
        (bytes(400_000), "400,000 bytes.*another scanner's"),
        (b"!INTERFILE:=\n!originating system:=1104", "norm of another scanner"),
        (b"\xff" * 323_404, "is no norm"),
    ]:
        norm.write_bytes(content)
        with pytest.raises(tp.InputError, match=f"other.n: .*{cause}"):
            tp.read_scan(header, norm=norm)
    whole = data.read_bytes()
    for ending, cause in [(b"\1", "cut short"), (b"\xff\xff\xff\x7f", "out of range")]:
        data.write_bytes(whole + ending)
        with pytest.raises(tp.InputError, match=cause):
            tp.read_scan(header)
    header.unlink()
    with pytest.raises(tp.InputError, match="needs its header"):
        tp.read_scan(data)


def save_safir(folder):
    """Two layers of 12 rings of 60, whose middle is at z = 100, in a map in no order."""
    ring, detector, layer = np.random.default_rng(0).permutation(
        np.indices((12, 60, 2)).reshape(3, -1), axis=1
    )
    angle, radius = (detector + 0.5) * np.pi / 30, 50 + layer
    places = np.column_stack([radius * np.cos(angle), radius * np.sin(angle), 78 + 4 * ring])
    table = np.column_stack([ring, detector, layer, places])
    np.savetxt(folder / "map.txt", table, "%d\t%d\t%d\t%.3f\t%.3f\t%.3f", header="ring det")
    hits = photons(1000, 50.5, 48) + [0, 0, 100]
    nearest = ((places**2).sum(axis=1) - 2 * hits @ places.T).argmin(axis=2)
    record = np.zeros(
        1000, [("ring", "u1", 2), ("det", "<u2", 2), ("layers", "u1"), ("flags", "u1")]
    )
    record["ring"], record["det"] = ring[nearest], detector[nearest]
    record["layers"], record["flags"][::10] = layer[nearest] @ [1, 16], 64
    body = with_clock(record.view("<u8"), 2**63).tobytes()
    (folder / "list.bin").write_bytes(b"SAFIR CListModeData".ljust(32, b"\0") + body)
    return folder / "list.bin", folder / "map.txt"


def test_a_safir_list_lies_in_its_maps_axes(tmp_path):
    path, crystal_map = save_safir(tmp_path)
    events = decoded(decode_safir, path, crystal_map=crystal_map)
    assert crossing(events) == pytest.approx(SOURCE + [0, 0, 100], abs=0.5)
    assert events.delayed.sum() == 100
    crystal_map.write_text(crystal_map.read_text().replace("\t", ";").replace(".", ","))
    again = decoded(decode_safir, path, crystal_map=crystal_map)
    assert np.array_equal(again.scanner.crystals, events.scanner.crystals)


def test_a_frame_is_read_in_pieces_from_a_list_beyond_the_limit(tmp_path, monkeypatch):
    path, crystal_map = save_safir(tmp_path)
    whole = decoded(decode_safir, path, crystal_map=crystal_map)
    monkeypatch.setattr(words, "_PIECE", 37)
    monkeypatch.setattr(limits, "MAX_EVENTS", 500)
    with pytest.raises(tp.InputError, match="beyond the limit.*data.time"):
        tp.read_scan(path, crystal_map=crystal_map)
    with pytest.raises(tp.InputError, match="no events from 5 to 6 s.*1 to 1.091 s"):
        tp.read_scan(path, crystal_map=crystal_map, time=[5, 6])
    np.save(tmp_path / "scatter.npy", np.arange(900.0))
    options = {"crystal_map": crystal_map, "time": [1.02, 1.05]}
    frame = decoded(decode_safir, path, **options)
    assert frame.span == whole.span and np.array_equal(frame.pairs, whole.pairs[200:500])
    scan = tp.read_scan(path, background=tmp_path / "scatter.npy", **options, **COARSE)
    assert np.array_equal(np.floor(scan.background), np.arange(180, 450))


def test_bad_safir_files_are_refused(tmp_path):
    path, crystal_map = save_safir(tmp_path)
    with pytest.raises(tp.InputError, match="Set data.crystal_map"):
        tp.read_scan(path)
    with pytest.raises(tp.InputError, match="Leave out data.norm"):
        tp.read_scan(path, crystal_map=crystal_map, norm=crystal_map)
    rows, other = crystal_map.read_text().splitlines(), tmp_path / "other.txt"
    for lines, cause in [
        (rows[:900], "out of range of other.txt"),
        (rows + rows[-1:], "more than once"),
        (["1 2 3", "4 5 6"], "3 columns"),
    ]:
        other.write_text("\n".join(lines))
        with pytest.raises(tp.InputError, match=cause):
            tp.read_scan(path, crystal_map=other)
    whole = path.read_bytes()
    for content, cause in [(whole[:-3], "cut short"), (whole + whole[32:], "clock runs back")]:
        path.write_bytes(content)
        with pytest.raises(tp.InputError, match=cause):
            tp.read_scan(path, crystal_map=crystal_map)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["mmr", "norm", "safir"])
def test_cut_and_corrupt_files_meet_only_input_errors(tmp_path, kind):
    if kind == "mmr":
        save_mmr(tmp_path)
        path, read = tmp_path / "scan.l", lambda: decoded(decode_mmr, path)
    elif kind == "norm":
        save_norm(tmp_path)
        path, read = tmp_path / "norm.n", lambda: read_norm(path)
    else:
        path, crystal_map = save_safir(tmp_path)
        read = lambda: decoded(decode_safir, path, crystal_map=crystal_map)  # noqa: E731
    cut_and_corrupt(path, read, may_end_anywhere=kind != "norm")


def test_a_petsird_file_without_the_package_says_how_to_install_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "petsird", None)
    (tmp_path / "list.petsird").write_bytes(b"yardl")
    with pytest.raises(tp.InputError, match=r"pip install 'torchpet\[petsird\]'"):
        tp.read_scan(tmp_path / "list.petsird")


def test_the_measured_mmr_list_has_the_events_of_its_sinograms(shared):
    folder = shared / "data" / "mmr"
    events = decoded(decode_mmr, folder / "PET_ACQ_small.l.hdr.STIR")
    assert (len(events.pairs), events.delayed.sum(), events.span) == (254_201, 35_320, (0, 0.613))
    assert events.scanner.coincident(*events.pairs.T).all() and "cut short" in events.notes[0]
    prompts = events.pairs[~events.delayed]
    first, second = events.scanner.crystals[prompts.T]
    way = (second - first)[:, :2] @ [1, 1j]
    nearest = 1j * way * (first[:, :2] @ [1, 1j] / way).imag
    with np.load(folder / "mmr_sinograms.npz") as stored:
        planes = np.bincount((prompts // 504).sum(axis=1), minlength=127)
        assert np.array_equal(planes, stored["prompts_ssrb"].sum(axis=(1, 2)))
        wanted = np.exp(-1j * np.radians(stored["phi_deg"]))[:, None] * stored["s_mm"]
        assert abs(nearest.mean() - np.average(wanted, weights=stored["prompts_2d"])) < 0.1


def test_the_safir_point_source(shared):
    folder = shared / "data" / "safir"
    crystal_map = folder / "crystal_map_front.txt"
    events = decoded(decode_safir, folder / "point_5.clm.safir", crystal_map=crystal_map)
    assert crossing(events) == pytest.approx([4.57, 0, 0], abs=0.05)

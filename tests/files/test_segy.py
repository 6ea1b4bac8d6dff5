from pathlib import Path

import numpy as np
import pytest
import segyio

from pair_jax.files import read_array

DATA = Path(__file__).parents[3] / "shared" / "data" / "segy"
SHOTS = np.arange(1, 4 * 5 * 6 + 1, dtype=np.float32).reshape(4, 5, 6)
ALL = list(np.ndindex(4, 5))


def by_number(shot, receiver):
    return {"FieldRecord": 101 + shot, "TraceNumber": 1 + receiver}


def by_position(shot, receiver):
    return {"SourceX": 50 * shot, "GroupX": 10 * receiver}


def save(path, traces, header, *, endian="big", code=1, values=SHOTS):
    spec = segyio.spec()
    spec.samples, spec.tracecount, spec.format, spec.endian = range(6), len(traces), code, endian
    with segyio.create(str(path), spec) as file:
        for i, trace in enumerate(traces):
            fields = header(*trace)
            file.header[i] = {getattr(segyio.TraceField, name): fields[name] for name in fields}
            file.trace[i] = values[trace].astype(file.dtype)
    return path


@pytest.mark.parametrize("endian", ["big", "little"])
@pytest.mark.parametrize("code", [1, 3, 5], ids=["ibm", "int16", "ieee"])
def test_byte_orders_and_sample_formats(tmp_path, endian, code):
    path = save(tmp_path / "a.SGY", ALL, by_number, endian=endian, code=code)
    np.testing.assert_array_equal(read_array(path), SHOTS, strict=True)


@pytest.mark.parametrize("header", [by_number, by_position])
def test_dead_zero_and_absent_traces_are_nan_in_any_order(tmp_path, caplog, header):
    def with_dead(*trace):
        return header(*trace) | {"TraceIdentificationCode": 2 if trace == (1, 1) else 1}

    values = SHOTS.copy()
    values[3, 4] = 0
    traces = [trace for trace in ALL[::-1] if trace != (2, 0)]
    array = read_array(save(tmp_path / "a.sgy", traces, with_dead, values=values))
    values[[1, 2, 3], [1, 0, 4]] = np.nan
    np.testing.assert_array_equal(array, values)
    assert "3 of 20 traces" in caplog.text


def test_a_lost_shot_and_a_lost_channel_keep_their_places(tmp_path):
    traces = [(shot, receiver) for shot, receiver in ALL if shot != 1 and receiver != 0]
    expected = SHOTS.copy()
    expected[1] = expected[:, 0] = np.nan
    np.testing.assert_array_equal(read_array(save(tmp_path / "a.sgy", traces, by_number)), expected)


def test_positions_overrule_renumbered_channels(tmp_path):
    def header(shot, receiver):
        return by_number(shot, receiver - (shot == 0)) | by_position(shot, receiver)

    expected = SHOTS.copy()
    expected[0, 0] = np.nan
    np.testing.assert_array_equal(read_array(save(tmp_path / "a.sgy", ALL[1:], header)), expected)


def test_bare_headers_keep_the_order_of_the_file(tmp_path):
    path = save(tmp_path / "a.sgy", ALL, lambda *_: {})
    np.testing.assert_array_equal(read_array(path), SHOTS.reshape(20, 6))


@pytest.mark.parametrize("kept", [100, 3600, 4000])
def test_truncated(tmp_path, kept):
    path = save(tmp_path / "a.sgy", ALL, by_number)
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(ValueError, match="a.sgy: is damaged"):
        read_array(path)


@pytest.mark.skipif(not DATA.exists(), reason="needs the public data")
def test_files_from_other_programs():
    big, little = read_array(DATA / "small.sgy"), read_array(DATA / "small-lsb.sgy")
    np.testing.assert_array_equal(big, little)
    assert read_array(DATA / "f3.sgy").shape == (23, 18, 75)
    assert np.isfinite(read_array(DATA / "shot-gather.sgy")).all(axis=-1).sum() == 61


@pytest.mark.parametrize("numbered", [True, False])
def test_a_rolling_spread_with_an_absent_trace(tmp_path, numbered):
    def header(shot, receiver):
        places = {"SourceX": 25 * shot, "GroupX": 25 * (1 + shot + receiver)}
        return places | (by_number(shot, receiver) if numbered else {})

    expected = SHOTS.copy()
    expected[0, 0] = np.nan
    path = save(tmp_path / "a.sgy", ALL[:0:-1], header)
    np.testing.assert_array_equal(read_array(path), expected)


def test_a_spread_that_rolls_along_uneven_stations(tmp_path):
    def header(shot, receiver):
        return by_number(shot, receiver) | {"GroupX": 9 + (shot + receiver) ** 2}

    np.testing.assert_array_equal(read_array(save(tmp_path / "a.sgy", ALL, header)), SHOTS)


def test_two_wells_share_their_receivers_from_the_top_down(tmp_path):
    def header(shot, receiver):
        scalar = -10 if receiver % 2 else 1
        elevation = (900 - 10 * receiver) * abs(scalar)
        places = {"GroupX": 500 * (shot < 2), "ReceiverGroupElevation": elevation}
        return places | {"FieldRecord": shot, "ElevationScalar": scalar}

    np.testing.assert_array_equal(read_array(save(tmp_path / "a.sgy", ALL[::-1], header)), SHOTS)


def test_auxiliary_traces_are_left_out_and_integers_are_weighted(tmp_path):
    def header(shot, receiver):
        kind = {"TraceIdentificationCode": 4 if receiver == 4 else 1}
        return by_number(shot, receiver) | kind | {"TraceWeightingFactor": 2}

    path = save(tmp_path / "a.sgy", ALL, header, code=3)
    np.testing.assert_array_equal(read_array(path), SHOTS[:, :4] / 4)

"""From SEG-Y to a survey's data."""

import numpy as np
import pytest
import segyio

from pair_jax.seismic import Survey
from pair_jax.seismic.gathers import read_gathers, resample_traces

SURVEY = Survey(source_depths=(40, 80, 120, 200), receiver_depths=(80, 90, 100, 110, 150))
SHOT, CHANNEL = np.arange(8)[:, None], np.arange(5)
SOURCE_X, SOURCE_Z = np.repeat([10, 780], 4)[:, None], np.tile(SURVEY.source_depths, 2)[:, None]
RECEIVER_Z = np.array(SURVEY.receiver_depths)
NUMBERS = {"FieldRecord": SHOT + 1, "TraceNumber": CHANNEL + 1}
WELLS = {"SourceX": SOURCE_X, "GroupX": 790 - SOURCE_X}
DEPTHS = {"SourceDepth": SOURCE_Z, "ReceiverGroupElevation": -RECEIVER_Z}
SHUFFLED = np.random.default_rng(0).permutation(40)


def waves(interval=0.008, count=80, delay=0.0):
    """Ricker wavelets, with another arrival for each trace."""
    arrivals = 0.35 + 0.006 * (5 * SHOT + CHANNEL)
    phase = (np.pi * 10 * (delay + interval * np.arange(count) - arrivals[..., None])) ** 2
    return np.float32((1 - 2 * phase) * np.exp(-phase))


@pytest.fixture
def read(tmp_path):
    def through_segy(headers, order=range(40), *, values=None, interval=8000, feet=False):
        values = (waves() if values is None else values).reshape(40, -1)
        spec = segyio.spec()
        spec.format, spec.tracecount, spec.samples = 5, len(order), range(values.shape[1])
        columns = {
            getattr(segyio.TraceField, name): np.broadcast_to(column, (8, 5)).ravel()
            for name, column in headers.items()
        }
        with segyio.create(str(tmp_path / "a.sgy"), spec) as file:
            file.bin.update(hdt=interval, mfeet=1 + feet)
            for place, index in enumerate(order):
                file.header[place] = {k: round(v[index]) for k, v in columns.items()}
                file.trace[place] = values[index]
        return read_gathers(tmp_path / "a.sgy", SURVEY)

    return through_segy


LAYOUTS = {
    "numbers": NUMBERS,
    "everything": NUMBERS | WELLS | DEPTHS,
    "positions": WELLS | DEPTHS,
    "no_coordinates": DEPTHS | {"FieldRecord": SHOT + 101},
    "shot_from_the_bottom": WELLS | DEPTHS | {"FieldRecord": 8 - SHOT, "TraceNumber": 5 - CHANNEL},
    "on_a_map": DEPTHS | {"SourceY": 60000 + SOURCE_X, "GroupY": 60790 - SOURCE_X, "SourceX": 5},
    "depths_for_elevations": WELLS | DEPTHS | {"ReceiverGroupElevation": RECEIVER_Z},
    "above_sea_level": WELLS
    | DEPTHS
    | {"SourceSurfaceElevation": 1200, "ReceiverGroupElevation": 1200 - RECEIVER_Z},
    "sources_by_elevation": WELLS
    | {"SourceSurfaceElevation": 10 * (300 - SOURCE_Z), "SourceDatumElevation": 3000}
    | {"ReceiverGroupElevation": 10 * (300 - RECEIVER_Z), "ReceiverDatumElevation": 3000}
    | {"ElevationScalar": -10},
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_shuffled_traces_find_their_places(read, caplog, layout):
    np.testing.assert_array_equal(read(LAYOUTS[layout], SHUFFLED), waves())
    assert bool(caplog.text) == (layout == "depths_for_elevations")


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("absent", [np.s_[0], np.s_[7], np.s_[:, 0], np.s_[:, 4], np.s_[:4, 2]])
def test_absent_shots_and_receivers_keep_their_places(read, layout, absent):
    expected = waves()
    expected[absent] = np.nan
    order = [i for i in SHUFFLED if not np.isnan(expected.reshape(40, -1)[i, 0])]
    np.testing.assert_array_equal(read(LAYOUTS[layout], order), expected)


def test_feet(read, caplog):
    headers = {name: metres / 0.3048 for name, metres in (WELLS | DEPTHS).items()}
    np.testing.assert_array_equal(read(headers, SHUFFLED, feet=True), waves())
    assert not caplog.text


def test_an_unknown_datum_and_other_positions_are_named(read, caplog):
    headers = WELLS | {"SourceSurfaceElevation": 900 - SOURCE_Z}
    found = read(headers | {"ReceiverGroupElevation": 900 - RECEIVER_Z}, SHUFFLED)
    np.testing.assert_array_equal(found, waves())
    assert "another datum" in caplog.text
    read(DEPTHS | {"SourceX": SOURCE_X // 2, "ReceiverGroupElevation": -3 * RECEIVER_Z})
    assert "385 m apart" in caplog.text
    assert "240 to 450 m, the survey's from 80 to 150 m" in caplog.text


def test_bare_headers_are_read_in_turn(read):
    np.testing.assert_array_equal(read({}), waves())


def test_another_layout_is_named(read):
    with pytest.raises(ValueError, match="holds 4 shots, but the survey has 8"):
        read(NUMBERS, range(20))
    with pytest.raises(ValueError, match="2 traces belong to source 1 and receiver 2"):
        read(WELLS | DEPTHS, [*range(40), 7])


@pytest.mark.parametrize(
    ("interval", "count", "delay"),
    [(4000, 160, 0), (3000, 300, 0), (10000, 70, 0), (8000, 99, -20), (500, 1300, 51)],
)
def test_other_samplings_are_resampled(read, caplog, interval, count, delay):
    values = waves(interval / 1e6, count, delay / 1e3)
    found = read(NUMBERS | {"DelayRecordingTime": delay}, values=values, interval=interval)
    np.testing.assert_allclose(found, waves(), atol=0.01)
    assert "resampled" in caplog.text


def test_resampling_does_not_alias():
    hum = np.sin(2 * np.pi * 115 * 0.001 * np.arange(900))  # would fold to 10 Hz
    assert np.abs(resample_traces(hum, 0.001, SURVEY, delay=-0.1)).max() < 1e-3


@pytest.mark.parametrize(
    ("headers", "interval", "message"),
    [
        ({}, 4000, "interval of 4 ms end at 0.316 s"),
        ({}, 40000, "40 ms alias"),
        ({"DelayRecordingTime": 400}, 8000, "delay of 400 ms"),
        ({"TRACE_SAMPLE_INTERVAL": 2000}, 4000, "intervals 2 ms and 4 ms"),
    ],
)
def test_a_record_that_does_not_cover_the_surveys_is_named(read, headers, interval, message):
    with pytest.raises(ValueError, match=f"a.sgy: .*{message}"):
        read(NUMBERS | headers, interval=interval)


def test_the_interval_may_be_in_either_header_or_in_none(read, caplog):
    headers = NUMBERS | {"TRACE_SAMPLE_INTERVAL": 4000}
    np.testing.assert_allclose(
        read(headers, values=waves(0.004, 160), interval=0), waves(), atol=0.01
    )
    np.testing.assert_array_equal(read(NUMBERS, interval=0), waves())
    assert "no sample interval" in caplog.text

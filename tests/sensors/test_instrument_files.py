"""Records as oscilloscopes and loggers save them. Every sample holds the same made-up readings."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import cli
from fronts import TAPS, TRUE, analysed, assert_at_truth, gas, taps

from neural_enkf import InputError
from neural_enkf.sensors.recording import Recording
from neural_enkf.sensors.series import read_series
from neural_enkf.sensors.settings import Observing

STEP = 0.001
TIMES = STEP * np.arange(-2, 10)
ONE = np.array([1.5, 1.25, 1.5, 1.75, 4.5, 4.25, 4.5, 3.75, 3.5, 3.25, 3.5, 3.0])
TWO = ONE[::-1] + 0.5
BARE = "name,x,variable,unit,sigma\nCH1,1,p,bar,0.03\nCH2,2,p,bar,0.03\n"
# Half a volt per bar, so that a file with {v} and {w} gives the readings ONE and TWO.
IN_VOLTS = "name,x,variable,unit,sigma,sensitivity\nCH1,1,p,bar,0.03,0.5\nCH2,2,p,bar,0.03,0.5\n"


def rows(form, beside=(), count=None):
    """Write a line for each time. `beside` has what stands at the start of the first lines, for {side}."""
    lines = []
    for i, (t, a, b) in enumerate(zip(TIMES[:count], ONE, TWO, strict=False)):
        side = beside[i] if i < len(beside) else ",,"
        scaled = {"ms": 1e3 * t, "v": a / 2, "w": b / 2, "mv": 500 * a, "mw": 500 * b}
        lines.append(form.format(i=i, n=i + 1, t=t, a=a, b=b, side=side, **scaled))
    return "\n".join(lines) + "\n"


PLAIN = "Time (s),CH1,CH2\n" + rows("{t:g},{a},{b}")


@pytest.fixture
def read(tmp_path):
    """Return a function that reads files as a run does, and gives the series and the warnings."""

    def read(files, sensors=BARE, encoding="utf-8", **keys):
        if isinstance(files, str):
            files = {"scope.csv": files}
        table = files
        if isinstance(files, dict):
            table = list(files)
            for name, text in files.items():
                (tmp_path / name).write_text(text, encoding=encoding)
        if isinstance(sensors, str):
            (tmp_path / "sensors.csv").write_text(sensors)
            sensors = "sensors.csv"
        settings = Observing(table=table, sensors=sensors, **{"interval": STEP, "time_unit": "s"} | keys)
        said = []
        series = read_series(settings, tmp_path, "case", warn=said.append)
        return series, "\n".join(said).replace(f"{tmp_path}/", "")

    return read


def assert_read(series, times=TIMES, values=(ONE, TWO)):
    for sensor, expected in enumerate(values):
        own = series.rows[series.rows.sensor == sensor]
        present = ~np.isnan(expected)
        np.testing.assert_allclose(own.time, times[present], atol=1e-12)
        np.testing.assert_allclose(own.value, expected[present])


def tektronix(channel):
    settings = ["Record Length,12,", "Sample Interval,1e-3,", "Trigger Point,2,", ",,", f"Source,{channel},"]
    return [*settings, "Vertical Units,V,", "Vertical Scale,2.0,", "Horizontal Units,s,", "Pt Fmt,Y,"]


def side_by_side(left, right):
    return "".join(f"{a}{b}\n" for a, b in zip(left.splitlines(), right.splitlines(), strict=True))


LECROY = "SCOPE64,1234,Waveform\nSegments,1,SegmentSize,12\nSegment,TrigTime,TimeSinceSegment1\n"
LECROY += "#1,04-Mar-2031 10:00:00,0\nTime,Ampl\n"
SEGMENT = (
    "Channels\t2\t\t\nSamples\t12\t12\t\nDate\t2031/03/04\t2031/03/04\t\nTime\t10:00:00.5\t10:00:00.5\t\n"
    "Y_Unit_Label\tVolts\tVolts\t\nX_Dimension\tTime\tTime\t\nX0\t-2.0E-3\t-2.0E-3\t\n"
    "Delta_X\t0.001\t0.001\t\n***End_of_Header***\t\t\t\nX_Value\tCH1\tCH2\tComment\n"
)
LABVIEW = "LabVIEW Measurement\t\nWriter_Version\t2\nSeparator\tTab\nDate\t2031/03/04\nTime\t10:00:00.5\n"
LABVIEW += "***End_of_Header***\t\n\t\n" + SEGMENT
YOKOGAWA = (
    '"Header Size",9\n"TraceName","CH1 ","CH2 "\n"BlockSize",12,12\n"Time","10:00:00.00","10:00:00.00"\n'
    '"VUnit","V","mV"\n"SampleRate",1000.0,1000.0\n"HResolution",1.0E-03,1.0E-03\n'
    '"HOffset",-2.0E-03,-2.0E-03\n"HUnit","s","s"\n"DisplayPointNo.",1,1\n'
)

# Each has a file in volts, or several, and words of a warning. With no words, there is no warning.
LAYOUTS = {
    "units under the header": ("Time,CH1,CH2\n(ms),(V),(V)\n\n" + rows("{ms:g},{v},{w}"), ""),
    "start and increment under headings": (
        "X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-2.0e-03,1.0e-03\n" + rows("{i},{v},{w},"),
        "(Increment = 1.0e-03 and Start = -2.0e-03) they run from -0.002 s to 0.009 s",
    ),
    "start and increment in the header": (
        "CH1V,CH2V,t0 = -2.0e-03s, tInc = 1e-03,\n" + rows("{v},{w},,"),
        "CH1 is 'CH1V'",
    ),
    "numbers as headings": ("x-axis,1,2\nsecond,Volt,Volt\n" + rows("{t:+e},{v},{w}"), "CH2 is '2'"),
    "names above the header too": (
        "Channel,CH1,,Channel,CH2\nSample Interval,0.001,,Sample Interval,0.001\n"
        "Vertical Units,V,,Vertical Units,V\n\nTIME,CH1,CH2\n" + rows("{t:g},{v},{w}"),
        "",
    ),
    "names only in the settings": (
        "Record Length,Analog:12\nSample Interval,CH2:0.001,CH1:0.001\nTrigger Source,CH1\nSource,CH2,CH1\n"
        "Second,Volt,Volt\n" + rows("{t:g},{w},{v}"),
        "",
    ),
    "settings beside the data": (
        {
            "b.csv": rows("{side},{t:g},{w},", tektronix("CH2")),
            "a.csv": rows("{side},{t:g},{v},", tektronix("CH1")),
        },
        "",
    ),
    "two such blocks side by side": (
        side_by_side(
            rows("{side},{t:g},{v},", tektronix("CH1")), rows("{side},{t:g},{w},", tektronix("CH2"))
        ),
        "",
    ),
    "names only in the files' names": (
        {"C2Trace00001.csv": LECROY + rows("{t:g},{w}"), "C1Trace00002.csv": LECROY + rows("{t:g},{v}")},
        "by the file's name, CH2 is 'Ampl' of C2Trace00001.csv",
    ),
    "no names at all": (
        {"left.csv": LECROY + rows("{t:g},{v}"), "right.csv": LECROY + rows("{t:g},{w}")},
        "by their order alone, CH1 is 'Ampl' of left.csv, CH2 is 'Ampl' of right.csv",
    ),
    "no header": (rows("{t:g} {v} {w}"), "taken from the rising column 1"),
    "a time beside each channel": ("Time (s),CH1,,Time (ms),CH2\n" + rows("{t:g},{v},,{ms:g},{w}"), ""),
    "a time after each channel": ("CH1,t1 (s),CH2,t2 (ms)\n" + rows("{v},{t:g},{w},{ms:g}"), ""),
    "times only in the settings": (YOKOGAWA + rows(",{v},{mw}"), "CH2 is in 'mV'"),
    "a rate and a trigger": (
        "# Sample rate: 1 kS/s\n# Trigger position: 2\nCH1 [V]\tCH2 [V]\n" + rows("{v}\t{w}"),
        "Sample rate = 1 kS/s and Trigger position = 2",
    ),
    "a count from 1": (
        "Time interval :,1000.0uS\nPretrigger (ms),2\nindex,CH1_Voltage(V),CH2_Voltage(V)\n"
        + rows("{n},{v},{w}"),
        "from -0.002 s",
    ),
    "one column in each file": (
        {
            f"ch{k}.txt": "Sample rate: 1000 Hz\nStart = -2 ms\n" + rows(form)
            for k, form in ((1, "{v}"), (2, "{w}"))
        },
        "by the file's name",
    ),
    "several settings in a line": (
        "Sample Interval,1,ms,Record Length,12,,Start,-0.002\nUnits,V,V,,Scale,2\nCH1,CH2\n"
        + rows("{v},{w}"),
        "(Sample Interval = 1 ms and Start = -0.002)",
    ),
    "settings under their names": (
        "Start,Step,dt\n-0.002,1,0.001\n\nCH1,CH2\n" + rows("{v},{w}"),
        "-0.002 s",
    ),
    "settings below the table": ("CH1,CH2\n" + rows("{v},{w}") + "dt,0.001\nt0,-0.002\n", "-0.002 s"),
    "a velocity is no time": ("dt,0.001\nt0,-0.002\nu [m/s],CH1,CH2\n" + rows("{a},{v},{w}"), "not used: u"),
    "x and y of each channel": ("X(CH1),Y(CH1),X(CH2),Y(CH2)\n" + rows("{t:g},{v},{t:g},{w}"), "'Y(CH2)'"),
    "a count that is headed time": (
        "Time,CH1,CH2,Start,Increment\nSequence,V,V,-0.002,0.001\n" + rows("{i},+ {v},+ {w}"),
        "-0.002 s",
    ),
    "units above the header": ("ms,mV,V\nTime,CH1,CH2\n" + rows("{ms:g},{mv},{w}"), "CH1 is in 'mV'"),
    "units in columns": ("Time,CH1,Unit,CH2,Unit\n" + rows("{t:g},{mv},mV,{w},V"), "CH1 is in 'mV'"),
    "a line for each unit": ("CH2 Unit,mV\nTime,CH1,CH2\n" + rows("{t:g},{v},{mw}"), "CH2 is in 'mV'"),
    "a row for each channel": (
        "Channel,Range,Unit\nCH2,10,V\nCH1,10,mV\n\nTime,CH1,CH2\n" + rows("{t:g},{mv},{w}"),
        "CH1 is in 'mV'",
    ),
    "a block for each channel": (
        "Source,CH2\nUnits,V\nSource,CH1\nUnits,mV\nTime,CH1,CH2\n" + rows("{t:g},{mv},{w}"),
        "CH1 is in 'mV'",
    ),
    "a date above a header that is a comment": ("2031-03-04\n# t CH1 CH2\n" + rows("{t:g} {v} {w}"), ""),
    "a sentence that is no header": ("Set CH1 time\nat about 5\nt;CH1;CH2\n" + rows("{t:g};{v};{w}"), ""),
    "a note in the first row": ("note,No,time,CH1,CH2\nstart" + rows(",{n},{t:g},{v},{w}"), ""),
    "labview": (LABVIEW + rows("{t:f}\t{v}\t{w}"), ""),
    "labview without times": (LABVIEW + rows("\t{v}\t{w}"), "Delta_X = 0.001 and X0 = -2.0E-3"),
    "labview with decimal commas": ((LABVIEW + rows("{t:f}\t{v}\t{w}")).replace(".", ","), ""),
    "labview in segments": (
        LABVIEW
        + rows("{t:f}\t{v}\t{w}").replace("\n0.003", "\n\t\n" + SEGMENT.replace("-2.0", "3.0") + "0.003"),
        "",
    ),
    "a count beside the time": ("No.,Zeit [ms],CH1,CH2\n" + rows("{n},{ms:g},{v},{w}"), ""),
    "units after in": (
        "in s;C1 in V;C2 in V\n" + rows("{t:g};{v};{w};").replace(".", ","),
        "CH1 is 'C1 in V'",
    ),
    "an unknown heading": ("Aika,CH1,CH2\n" + rows("{t:g},{v},{w}"), "rising column 1 ('Aika')"),
    "a column of words first": ("rig,time,CH1,CH2\n" + rows("north,{t:g},{v},{w}"), "not used: rig"),
    "a table of channels above": (
        "No,Range,Offset\n1,10,0\n2,10,0\n3,5,0\n\nTime,CH1,CH2\n" + rows("{t:g},{v},{w}"),
        "line 2: has numbers, but is taken for a setting, as the table begins in line 7",
    ),
    "a long block of settings": (
        "".join(f"Option {k},{k}\n" for k in range(300))
        + "Time,CH1,CH2\n----,---,---\n"
        + rows("{t:g},{v},{w}"),
        "",
    ),
    "statistics under the header": (
        "Time,CH1,CH2\nMax,2.25,2.5\nMin,0.6,0.9\n" + rows("{t:g},{v},{w}"),
        "line 2: has numbers, but is taken for a setting",
    ),
    "the word unit in each cell": (
        "Time,CH1,CH2\nUnit: ms,Unit: mV,Unit: V\n" + rows("{ms:g},{mv},{w}"),
        "CH1 is in 'mV'",
    ),
    "units in rarer brackets": ("Time <ms>,CH1 {mV},CH2 <V>\n" + rows("{ms:g},{mv},{w}"), "CH1 is in 'mV'"),
    "a line of units in German": ("Einheit;mV;V\nZeit;CH1;CH2\n" + rows("{t:g};{mv};{w}"), "CH1 is in 'mV'"),
    "a microcontroller's clock": ("millis,CH1,CH2\n" + rows("{ms:g},{v},{w}"), ""),
    "units in the settings' names": (
        "sample_rate_kHz,1\ndt_us,1000\nStart in ms,-2\nCH1,CH2\n" + rows("{v},{w}"),
        "from -0.002 s to 0.009 s",
    ),
    "several settings in a cell": ("# dt=1 ms t0=-2 ms; unit=mV\nCH1,CH2\n" + rows("{mv},{mw}"), "-0.002 s"),
    "the first sample's number": ("Start:,0\nXInc:,1e-3\nXOrg:,-2e-3\nCH1,CH2\n" + rows("{v},{w}"), "XOrg"),
    "aligned headings with spaces": (
        "  Time in ms    Channel 1 (mV)    Channel 2 (V)\n" + rows("{ms:12.3f}{mv:18.1f}{w:17.3f}"),
        "CH1 is 'Channel 1 (mV)'",
    ),
    "more words than columns": ("time CH1 CH2 note\n" + rows("{t:g} {v} {w}"), "4 words over 3 columns"),
    "a footer": (
        "Time,CH1,CH2\n" + rows("{t:g},{v},{w}") + "\nMean,1.5,1.7\n12 samples written\n",
        "line 15: 'Mean,1.5,1.7' is no row of numbers, and is taken for a footer; lines that are left out "
        "from there on: 2",
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_an_instruments_own_layout_is_read(read, layout):
    files, told = LAYOUTS[layout]
    series, said = read(files, IN_VOLTS)
    assert_read(series)
    assert told in said
    assert told or not said


def test_a_file_in_utf_16_is_read(read):
    assert_read(read(LAYOUTS["labview"][0], IN_VOLTS, "utf-16")[0])


@pytest.mark.parametrize(
    ("header", "form", "first"),
    [
        (
            '"TIMESTAMP","RECORD","CH1","CH2"\n"TS","RN","bar","bar"\n"","","Smp","Smp"',
            '"2031-03-04 10:00:00.{i:03}",{i},{a},{b}',
            "2031-03-04 10:00:00.000",
        ),
        ("Date,Time,CH1,CH2", "03/04/2031,10:00:00:{i:03},{a},{b}", "03/04/2031 10:00:00:000"),
        ("Datum;Uhrzeit;CH1;CH2", "04.03.31;10:00:00,{i:03};{a};{b}", "04.03.31 10:00:00,000"),
        ("Logged,CH1,CH2", "4-Mar-2031 1:00:00.{i:03} PM,{a},{b}", "4-Mar-2031 1:00:00.000 PM"),
        ("Clock\tCH1\tCH2", "10:00:00.{i:03}\t{a}\t{b}", "10:00:00.000"),
    ],
)
def test_dates_count_from_the_first_reading(read, header, form, first):
    series, said = read(f"{header}\n" + rows(form))
    assert_read(series, TIMES - TIMES[0])
    assert f"count in seconds from this first reading, at {first}" in said
    assert len(said.splitlines()) == 1


@pytest.mark.parametrize(
    ("late", "early"),
    [
        ("2031-03-05T01:00:00.{i:03}+01:00", "2031-03-04T23:59:59.{i:03}Z"),
        ("03/14/2031 12:00:00.{i:03} AM", "03/13/2031 11:59:59.{i:03} PM"),
        ("00:00:00.{i:03}", "23:59:59.{i:03}"),
    ],
)
def test_dates_count_from_the_earliest_of_all_files(read, late, early):
    files = {"a.csv": "time,CH1\n" + rows(late + ",{a}"), "b.csv": "time,CH2\n" + rows(early + ",{b}")}
    series, said = read(files, interval=0.5)
    np.testing.assert_allclose(series.rows.groupby("sensor").time.min(), [1, 0])
    assert said.startswith("b.csv, line 2: the times are")


def test_milliseconds_in_a_column_of_their_own_are_added(read):
    lines = ["No.,Date&Time,ms,CH1,CH2"]
    for count, (second, ms) in enumerate([(0, 600), (0, 800), (1, 0), (1, 200)]):
        lines.append(f"{count + 1},2031/03/04 10:00:0{second},{ms},{ONE[count]},{TWO[count]}")
    series, _ = read("\n".join(lines))
    assert_read(series, 0.2 * np.arange(4), (ONE[:4], TWO[:4]))


def test_a_spreadsheets_day_numbers_are_warned_of(read):
    _, said = read("Date,CH1,CH2\n" + rows("47911.{i:02},{a},{b}"), interval=1e4)
    assert "line 2: the time '47911.00' is taken as a plain number" in said


def test_a_temperature_named_t_is_not_the_time(read):
    assert_read(read("T,t,CH2\n" + rows("{a},{t:g},{b}"), BARE.replace("CH1", "T"))[0])


def test_a_frames_dates_and_volts_are_read(read):
    dates = pd.Timestamp("2031-03-04") + pd.to_timedelta(np.arange(12), "ms")
    frame = pd.DataFrame({"CH1 (V)": ONE / 2, "CH2 (mV)": -20 * TWO}, dates)
    sensors = pd.DataFrame({"name": ["CH1", "CH2"], "x": 1, "variable": "p", "unit": "bar", "sigma": 0.03})
    series, _ = read(frame, sensors.assign(sensitivity=[0.5, -0.02]))
    assert_read(series, TIMES - TIMES[0])
    np.testing.assert_array_equal(series.rows.sigma, 0.03)


UNTIMED = "CH1,CH2\n" + rows("{a},{b}")


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (PLAIN.replace("3,4.25", "3,4.2S"), r"line 7: ch1 '4.2S' is not a number"),
        (PLAIN.replace("3,4.25", "3,four"), r"line 7: ch1 'four' is not a number"),
        (PLAIN.replace("-0.002", "-O.002"), r"line 2: time '-O.002' is not a number"),
        (PLAIN.replace("-0.001", "oops"), r"line 3: time 'oops' is not a number"),
        (PLAIN.replace("0.009", "0.0o9"), r"line 13: time '0.0o9' is not a number"),
        (PLAIN.replace("0.004", ""), r"line 8: time '' is empty"),
        (PLAIN + "0.01,3", r"line 14: 2 cells under 3 columns; is the file truncated"),
        (PLAIN.replace(".", ","), r"line 2: 6 cells under 3 columns; is a decimal comma"),
        (PLAIN.replace("CH2", "CH3"), r"no header names the column CH2.*no sensor: CH3"),
        (PLAIN.replace("CH2", "CH1"), r"'ch1' is given twice"),
        ("Time,CH1,CH2\n", r"has no row of numbers"),
        (UNTIMED, r"no column named time; .*'Sample interval = 1e-6 s'"),
        ("X,CH1,CH2\n" + rows("{i},{a},{b}"), r"column 1 \('X'\) seems only to count the rows"),
        ("dt,0.001\nRate,2000\n" + UNTIMED, r"line 2: Rate = 2000: contradicts dt = 0.001 in line 1"),
        ("dt,0.001\nt0,(0.002)\n" + UNTIMED, r"line 2: t0 = \(0.002\): is not a number"),
        ("CH1,CH2,Start,dt\n,,#DIV/0!,1\n" + rows("{a},{b}"), r"line 2: Start = #DIV/0!: is not a number"),
        (
            "dt,1\nX,CH1,CH2\n" + rows("{i},{a},{b}").replace("\n7,", "\n7?,"),
            r"line 10: '7\?' is no sample's",
        ),
        ("dt,0\n" + UNTIMED, r"line 1: dt = 0: must be above zero"),
        ("dt,0.001\nTrigger position,0.2\n" + UNTIMED, r"line 2: .* no clear place.*'Start = -0.001 s'"),
        ("dt,0.001\n" + UNTIMED.replace("4.25,5.0", ""), r"line 8: holds no reading.*write nan"),
        ("dt,0.001\nAika,CH1,CH2\n" + rows("{i}.5,{a},{b}"), r"says dt = 0.001, but .* steps of 1"),
        ("time,CH1,CH2\n01/02/2031,1,2\n02/02/2031,1,2\n", r"line 3: time '02/02/2031' may have the day or"),
        ("time,CH1,CH2\n10:05,1,2\n10:06,1,2\n", r"line 2: time '10:05' may be hours or minutes"),
        ("time,CH1,CH2\n2031-03-04,1,2\n2031-03-44,1,2\n", r"line 3: time '2031-03-44' cannot be read"),
        (
            {"a.csv": PLAIN, "b.csv": PLAIN},
            r"a.csv and .*b.csv: both have the sensor CH1 from the time -0.002",
        ),
        ({"a.csv": "time,CH1\n" + rows("{t:g},{a}")}, r"a.csv: no header names the column CH2"),
        ({"a.csv": "time,CH1\n0,1\n1,2", "b.csv": "time,CH2\n10:00:00,1\n10:00:01,2"}, r"no common zero"),
        ({"C3.csv": LECROY + rows("{t:g},{a}"), "C4.csv": LECROY + rows("{t:g},{b}")}, r"column CH1, CH2"),
        (
            "time,CH1\n" + rows("{t:g},{a}") + "time,CH2\n" + rows("{t:g},{b}"),
            r"line 14: another table begins here",
        ),
        ("time,CH1,CH2\n" + rows("{i}00,{a},{b}"), r"make 1,100,000 windows, and the limit is 50,000"),
        (["none.csv", "scope.csv"], r"none.csv: cannot be read"),
        (["scope.csv", "./scope.csv"], r"scope.csv: is listed twice"),
    ],
)
def test_a_file_in_doubt_is_refused_with_its_cause(read, files, message):
    with pytest.raises(InputError, match=message):
        read(files)


def test_the_triggers_source_does_not_name_the_channel(read):
    head = "Trigger Source,CH1\nSecond,Volt\n"
    assert_read(read({"ch2.csv": head + rows("{t:g},{w}"), "ch1.csv": head + rows("{t:g},{v}")}, IN_VOLTS)[0])


def test_channels_may_differ_in_length_and_in_their_times(read):
    shorter = np.where(np.arange(12) < 5, TWO, np.nan)
    in_files = {
        "a.csv": "t (s),CH1\n" + rows("{t:g},{a}"),
        "b.csv": "t (us),CH2\n" + rows("{ms:g}e3,{b}", count=5),
    }
    in_one = "t,CH1,t,CH2\n" + side_by_side(rows("{t:g},{a},"), rows("{t:g},{b}", count=5) + ",\n" * 7)
    for files in (in_files, in_one):
        series, said = read(files)
        assert_read(series, values=(ONE, shorter))
        assert not said


def test_one_file_may_go_on_where_another_ends(read):
    header, *lines = PLAIN.splitlines(keepends=True)
    files = {"late.csv": header + "".join(lines[6:]), "early.csv": header + "".join(lines[:6])}
    series, said = read(files | {"spare.csv": "time,CH3\n" + rows("{t:g},{a}")})
    assert_read(series)
    assert said == "spare.csv: these columns are not in sensors.csv, and are not used: CH3"


def test_a_missing_sample_keeps_its_place_without_a_time_column(read):
    text = "dt = 1 ms\nt0 = -2 ms\nCH1\n" + rows("{a}").replace("4.5", "#####").replace("1.25", "nan")
    series, _ = read(text, BARE.removesuffix("CH2,2,p,bar,0.03\n"))
    assert_read(series, values=[np.where(np.isin(ONE, [4.5, 1.25]), np.nan, ONE)])


@pytest.mark.parametrize(
    "mark",
    ["∞", "-∞", "Infinity", "9.9e37", "-9.91E+37", "OVER", "+OVLD", "#####", "+++++++", ">10", "1.#INF"],
)
def test_a_mark_for_overrange_is_a_gap_that_is_counted(read, mark):
    series, said = read(PLAIN.replace(",4.5,", f",{mark},"))
    assert_read(series, values=(np.where(ONE == 4.5, np.nan, ONE), TWO))
    assert said == (
        "scope.csv: sensor CH1: 2 of 12 readings are left out, as they are marked as overrange or invalid "
        f"('{mark}', first in line 6)"
    )


def test_any_word_that_is_repeated_among_numbers_is_a_mark(read):
    _, said = read(PLAIN.replace(",4.5,", ",Überlauf,").replace(",4.25,", ",Überlauf,"))
    assert "sensor CH1: 3 of 12 readings are left out" in said


def test_empty_cells_and_markers_are_counted_once(read):
    text = "time,CH1,CH2\n" + rows("{t:g},{v},{w}").replace(",2.25,", ",-9999,").replace(",1.0\n", ",\n")
    series, said = read(text, IN_VOLTS)
    assert_read(series, values=(np.where(ONE == 4.5, np.nan, ONE), np.where(TWO == 2, np.nan, TWO)))
    empty, markers = said.splitlines()
    assert empty.endswith("empty or NaN: 2 of CH2")
    assert "-9999" in markers and markers.endswith("2 of CH1")


def test_a_marker_near_the_readings_is_counted_where_it_is_dropped(read, caplog):
    text = "time,CH1,CH2\n" + rows("{i},90{a},{b}").replace("904.25", "999")
    series, said = read(text, interval=4, window=4)
    assert said.count("markers") == 1 and said.endswith("1 of CH1")
    Recording(series, 0, seed=0)
    assert caplog.text.count("1 of CH1") == 1


def listed(heading, cell):
    return f"name,x,variable,unit,sigma,{heading}\nCH1,1,p,bar,0.03,{cell}\nCH2,2,p,bar,0.03,\n"


@pytest.mark.parametrize(
    ("heading", "cell", "column", "form"),
    [
        ("sensitivity", "0.5", "CH1", "{v}"),
        ("Sensitivity", "-0.5", "CH1 (V)", "-{v}"),
        ("sensitivity (V)", "0.5", "CH1 (mV)", "{mv}"),
        ("sensitivity (mV/bar)", "500", "CH1 (V)", "{v}"),
        ("sensitivity", "5 mV/kPa", "CH1 (mV)", "{mv}"),
        ("sensitivity [mA/bar]", "0.5", "CH1 (mA)", "{v}"),
    ],
)
def test_a_sensitivity_gives_the_sensors_unit(read, heading, cell, column, form):
    series, said = read(
        f"time,{column},CH2 (kPa)\n" + rows("{t:g}," + form + ",{b}e2"), listed(heading, cell)
    )
    assert_read(series)
    assert series.sensors.row_units() == ["bar", "bar"]
    np.testing.assert_array_equal(series.rows.sigma, 0.03)
    assert not said


@pytest.mark.parametrize(
    ("sensors", "unit", "message"),
    [
        (listed("sensitivity", "0"), "V", "line 2: sensitivity '0' must be a number other than 0"),
        (listed("sensitivity", "half"), "V", "line 2: sensitivity 'half' is not a number"),
        (listed("sensitivity", "0.5"), "kPa", "CH1 is in 'kPa', but .*line 2 gives it a sensitivity"),
        (listed("sensitivity", "5 mV/K"), "V", "is per 'K', but the sensor's unit is 'bar'"),
        (IN_VOLTS.replace("bar", "V"), "V", "unit 'V' must be that of what the sensor measures"),
    ],
)
def test_a_sensitivity_that_cannot_be_right_is_refused(read, sensors, unit, message):
    with pytest.raises(InputError, match=message):
        read(PLAIN.replace("CH1", f"CH1 ({unit})"), sensors)


@pytest.mark.parametrize("layout", ["units under the header", "names above the header too", "labview"])
def test_volts_without_a_sensitivity_are_warned_of(read, layout):
    _, said = read(LAYOUTS[layout][0])
    assert said.count("give the sensor's volts per bar there, in a column 'sensitivity'") == 2


def test_a_twin_experiment_ignores_the_sensitivity(tmp_path):
    (tmp_path / "sensors.csv").write_text(IN_VOLTS)
    series = read_series(Observing(sensors="sensors.csv", interval=1), tmp_path, "case", end=1)
    np.testing.assert_allclose(series.readings(1, 0, np.array([2.0, 3.0])).values, [2, 3], atol=0.15)


def test_files_with_a_row_per_reading_are_joined(read):
    in_volts = "time,name,x,variable,value (V),unit,sigma,sensitivity\n" + rows(
        "{t:g},A,1,p,{v},bar,0.03,0.5"
    )
    with_commas = "time;name;x;variable;value;sigma\n" + rows("{t:g};B;2.5;p;{b};0.03").replace(".", ",")
    series, said = read({"a.csv": in_volts.replace("2.25", "OVER"), "b.csv": with_commas}, None)
    assert_read(series, values=(np.where(ONE == 4.5, np.nan, ONE), TWO))
    np.testing.assert_array_equal(series.sensors.numbers("x"), [1, 2.5])
    assert "a.csv: sensor A: 2 of 12 readings are left out" in said
    with pytest.raises(InputError, match=r"line 2 of .*b.csv: sigma '0' must be"):
        read({"a.csv": in_volts, "b.csv": with_commas.replace("0,03", "0")}, None)


def test_analyse_reads_a_scopes_file_in_volts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = [f"CH{k}" for k in range(TAPS.size)]
    gas().assign_coords(time=0.2).to_netcdf("forecast.nc")
    taps(name=names, sensitivity=-0.25).drop(columns="value").to_csv("sensors.csv", index=False)
    lines = [f"X,{','.join(names)},Start,Increment", "Sequence" + ",Volt" * len(names) + ",0.1,0.1"]
    for index, place in enumerate([0.3, TRUE, 0.7]):
        lines.append(",".join(map(str, [index, *(-0.25 * taps(place=place).value)])))
    (tmp_path / "scope.csv").write_text("\n".join(lines))
    result = cli("analyse", "forecast.nc", "scope.csv", "--sensors", "sensors.csv", "-o", "out.nc")
    assert result.exit_code == 0, result.stderr
    assert_at_truth(xr.load_dataset("out.nc").p)


def test_analyse_reads_channels_with_times_of_their_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = [f"CH{k}" for k in range(TAPS.size)]
    gas().assign_coords(time=0.2).to_netcdf("forecast.nc")
    taps(name=names).drop(columns="value").to_csv("sensors.csv", index=False)
    earlier = [f"{0.01 * k},1" for k in range(TAPS.size)]
    now = [f"0.2,{value}" for value in taps().value]
    lines = [[f"time,{name}" for name in names], earlier, now]
    (tmp_path / "scope.csv").write_text("\n".join(map(",".join, lines)))
    result = cli("analyse", "forecast.nc", "scope.csv", "--sensors", "sensors.csv", "-o", "out.nc")
    assert result.exit_code == 0, result.stderr
    assert_at_truth(xr.load_dataset("out.nc").p)


def test_analyse_heeds_a_sensitivity_in_each_row():
    expected, _ = analysed(gas(), method="log")
    in_volts = taps(sensitivity=0.25).assign(value=0.25 * taps().value)
    np.testing.assert_allclose(analysed(gas(), in_volts, method="log")[0].p, expected.p)

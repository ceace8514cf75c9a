from pathlib import Path

import numpy as np
import pytest
import soundfile

from pgrl_mm.data.class_folders import ClassFolders, copy_entry
from pgrl_mm.data.loading import Loader
from pgrl_mm.errors import PgrlError
from pgrl_mm.modalities.audio.format import AudioFormat
from tests.data.trees import planned, write

RATE = 8000
FORM = AudioFormat(sample_rate=RATE, length=RATE)


def part(recording, second):
    return np.random.default_rng([recording, second]).integers(-9000, 9000, RATE, np.int16)


def recordings(header, row, seconds=(0, 1, 2), folder="audio"):
    """Six recordings of three seconds. In `row`, `{s}` and `{e}` are a second's start and end."""
    lines = [header] if header else []
    for i in range(6):
        write(f"root/{(file := f'{folder.format(i % 2)}/r{i}.wav')}", "")
        soundfile.write(f"root/{file}", np.concatenate([part(i, s) for s in range(3)]), RATE)
        lines += [
            row.format(file=file, s=s, e=s + 1, label="ab"[(i + s) % 2], a=s * RATE, z=(s + 1) * RATE) for s in seconds
        ]
    write("root/labels.csv", "\n".join(lines))


@pytest.mark.parametrize("data", ["root", "root/labels.csv"])
@pytest.mark.parametrize("seconds", [(0, 1, 2), (2,)])
@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("file,start_time,end_time,label", "{file},{s}.0,{e}.0,{label}"),
        ("recording;Begin Time (s);End Time (s);Low Freq (Hz);species", "{file};{s},00;{e},00;50;{label}"),
        ("path,onset,offset,class", "{file},0:0{s},00:00:0{e}.000,{label}"),
        ("audio_filepath,offset,duration,label", "{file},{s},1,{label}"),
        ("file,startMs,stopMs,label", "{file},{s}000,{e}000,{label}"),
        ("file,start_sample,end_sample,label", "{file},{a},{z},{label}"),
        ("file,t_min,t_max,label", "{file},{s},{e},{label}"),
        ("", "{file},{s}.0,{e}.0,{label}"),
    ],
)
def test_each_row_is_its_part_of_the_recording(header, row, seconds, data):
    recordings(header, row, seconds)
    x, entries = Loader(FORM).decode(planned(data).listing.entries(), "training")
    expected = [(i, s) for i in range(6) for s in seconds]
    assert [(Path(e.path).name, e.label) for e in entries] == [
        (f"r{i}.wav#t={s},{s + 1}", "ab"[(i + s) % 2]) for i, s in expected
    ]
    assert np.array_equal(x, [part(i, s) for i, s in expected])


def test_a_table_of_spans_wins_over_class_folders():
    recordings("file,start,end,label", "{file},{s},{e},{label}", folder="room{}x")
    assert len(planned().listing.entries()) == 18


def test_a_recording_lies_on_one_side_of_the_split():
    recordings("file,start,end,label", "{file},{s},{e},{label}")
    plan = planned()
    assert plan.test
    assert not {entry.file for entry in plan.test} & {entry.file for entry in plan.train}


@pytest.mark.parametrize(
    ("header", "times", "note"),
    [
        ("start,end", "0.5,3.5", "cut already, so 'start' and 'end' are not applied"),
        ("start,end", "120,121", "cut already, so 'start' and 'end' are not applied"),
        ("start_frame,end_frame", "1,2", None),
        ("start,end", "0,3", None),
        ("gender,duration", "1,2", None),
    ],
)
def test_times_that_are_not_of_the_file_leave_it_whole(header, times, note):
    recordings(f"file,{header},label", f"{{file}},{times},{{label}}", seconds=(0,))
    source = planned().listing
    assert all(isinstance(entry.content, str) for entry in source.entries())
    assert note in source.notes[0] if note else not source.notes


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("{file},{e}00,{e}99,{label}", "several times in 'start' and 'end'"),
        ("{file},{s},2,{label}", "line 4, has '2' and '2' .*no start"),
    ],
)
def test_times_that_cannot_be_applied_stop(row, message):
    recordings("file,start,end,label", row)
    with pytest.raises(PgrlError, match=message):
        planned()


def test_classes_called_start_and_stop_are_no_times():
    recordings("", "", seconds=())
    write("root/labels.csv", "file,start,stop\n" + "".join(f"audio/r{i}.wav,{i % 2},{1 - i % 2}\n" for i in range(6)))
    source = planned().listing
    assert ([entry.label for entry in source.entries()[:2]], source.notes) == (["stop", "start"], [])


def test_a_stored_run_keeps_its_whole_files():
    recordings("file,start,end,label", "{file},{s},{e},{label}", seconds=(2,))
    assert planned(reader_version=1).listing.entries()[0].path == "r0.wav"


def test_a_span_is_copied_as_a_file_of_its_own():
    recordings("file,start,end,label", "{file},{s},{e},{label}")
    copy = copy_entry(planned().listing.entries()[1], Path("out"), FORM.at_rate(4000), ClassFolders("ab"))
    assert copy == Path("out/b/r0_1-2s.wav")
    assert np.array_equal(FORM.decode(str(copy))[0], part(0, 1))

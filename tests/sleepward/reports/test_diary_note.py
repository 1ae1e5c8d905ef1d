from ingest.files.options import NO_OPTIONS
from sleepward.reports.file_report import file_study
from tests.support.device_files import START, made_up_counts, plain


def test_only_the_diary_rows_outside_every_night_are_noted(tmp_path, capsys):
    (file := tmp_path / "a").write_text(plain(made_up_counts(1440), START.replace(hour=12)))
    rows = ("2026-03-04,14:00,15:00", "2026-03-04,23:00,03:00", "2026-03-04,03:10,07:00")
    (diary := tmp_path / "diary").write_text("\n".join(["date,bed,getup", *rows]))
    study = file_study(file, NO_OPTIONS, None, None, diary, {"timezone": "UTC"}, {})
    assert [n.time_in_bed_minutes for n in study.report.nights if n.date == "2026-03-04"] == [480]
    assert "1 of the diary's 3 entries set no night" in capsys.readouterr().err

from storage.journal import Journal
from storage.tables import summaries
from stream_scoring.daily.records import Nap, Night, Rhythm, Usual

# Every value differs, so a field that moves or goes in the middle fails here.
NIGHT_ROW = (
    '["2026-03-01",true,false,"away",1,2,"marker","diary",3,4,5,6,7,8,9,10.5,11,12.5,13,14.5,'
    "[[15,16,17]],18,19,[20,21,22,23,24,25,26.5,27,28],29,30,31,false]"
)
NIGHT = Night(
    date="2026-03-01",
    final=True,
    valid=False,
    invalid_reason="away",
    bed_time=1,
    get_up_time=2,
    bed_time_source="marker",
    get_up_time_source="diary",
    sleep_onset=3,
    sleep_offset=4,
    mid_sleep=5,
    latency_minutes=6,
    time_in_bed_minutes=7,
    total_sleep_minutes=8,
    waso_minutes=9,
    efficiency_percent=10.5,
    awakenings=11,
    fragmentation_percent=12.5,
    up_minutes=13,
    coverage_percent=14.5,
    naps=(Nap(start=15, end=16, sleep_minutes=17),),
    nap_minutes=18,
    sleep_24h_minutes=19,
    usual=Usual(
        days=20,
        bed_clock_minutes=21,
        get_up_clock_minutes=22,
        total_sleep_minutes=23,
        waso_minutes=24,
        up_minutes=25,
        efficiency_percent=26.5,
        nap_minutes=27,
        daily_sleep_minutes=28,
    ),
    daily_sleep_minutes=29,
    daily_rest_minutes=30,
    daily_rest_bouts=31,
    main_night=False,
)
RHYTHM_ROW = '["2026-03-01",1.5,2.5,3.5,4.5,5.5,6.5,7,8.5,9,10.5,11.5,12.5,13.5,14,15.5]'
RHYTHM = Rhythm(
    date="2026-03-01",
    coverage_percent=1.5,
    hourly_coverage_percent=2.5,
    sri_coverage_percent=3.5,
    interdaily_stability=4.5,
    intradaily_variability=5.5,
    l5_counts=6.5,
    l5_onset_clock_minutes=7,
    m10_counts=8.5,
    m10_onset_clock_minutes=9,
    relative_amplitude=10.5,
    sleep_regularity_index=11.5,
    mesor_counts=12.5,
    amplitude_counts=13.5,
    acrophase_clock_minutes=14,
    dominant_period_hours=15.5,
)


def test_stored_rows_keep_their_meaning(tmp_path):
    with Journal(tmp_path, create=True) as journal, journal.write() as db:
        db.execute("INSERT INTO nights VALUES (1, '2026-03-01', 1, ?)", (NIGHT_ROW,))
        db.execute("INSERT INTO rhythms VALUES (1, '2026-03-01', ?)", (RHYTHM_ROW,))
        summaries.add_night(db, 2, NIGHT)
        summaries.add_rhythm(db, 2, RHYTHM)
        for subject in (1, 2):
            assert summaries.read_nights(db, subject) == [NIGHT]
            assert summaries.read_rhythms(db, subject) == [RHYTHM]

import pytest

from loadgen import read_trace


@pytest.mark.parametrize(("am", "pm"), [("AM", "PM"), ("am", "pm"), ("a.m.", "p.m.")])
def test_the_afternoon_is_twelve_hours_on_however_it_is_spelt(tmp_path, am, pm):
    times = [f"12:00:00 {am}", f"11:30:00 {am}", f"12:15:00 {pm}", f"1:00:00 {pm}"]
    (tmp_path / "log.csv").write_text("timestamp\n" + "".join(f"2024-01-31 {time}\n" for time in times))
    hours = read_trace(tmp_path / "log.csv").arrival_ns / (3600 * 10**9)
    assert hours.tolist() == [0, 11.5, 12.25, 13]

import pytest

from evenbid_solver.errors import EvenbidError
from evenbid_solver.io.reading import ReadOptions, read_traffic

DAYS = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"]
WEEK = [float(hour + 1) for hour in range(168)]


def week_as(header, row):
    return header + "".join(row(hour // 24, hour % 24, hour + 1) + "\n" for hour in range(168))


def read(folder, text, **options):
    (folder / "week.csv").write_text(text)
    return read_traffic(folder / "week.csv", ReadOptions(**options))


FROM_ZERO = week_as("day,hour,weight\n", lambda day, hour, weight: f"{(day + 1) % 7},{hour},{weight}")
NUMBERED = week_as("dow,hour,traffic_share\n", lambda day, hour, weight: f"{day + 1},{hour},{weight}")


@pytest.mark.parametrize(
    "text",
    [
        NUMBERED,
        NUMBERED.partition("\n")[2],
        "\n".join(["dow,hour,n", *reversed(NUMBERED.splitlines()[1:])]),
        week_as(
            "Day;Time;Requests\n", lambda day, hour, weight: f"{DAYS[day].upper()};{hour:02}:00;{weight},0"
        ),
        week_as("", lambda day, hour, weight: f"{DAYS[day][:3]} {hour + 1} {weight}"),
        week_as("date,hour,count\n", lambda day, hour, weight: f"2027-03-0{day + 1},{hour},{weight}"),
        week_as("hour,weight\n", lambda day, hour, weight: f"{24 * day + hour},{weight}"),
        week_as("", lambda day, hour, weight: str(weight)),
        "\n".join([",".join(["", *DAYS]), *(",".join(map(str, [at, *WEEK[at::24]])) for at in range(24))]),
    ],
    ids=lambda text: text[:24],
)
def test_every_layout_of_a_week_gives_the_same_weights(tmp_path, text):
    assert read(tmp_path, text) == WEEK


def test_one_day_repeats_and_a_days_weight_holds_for_its_hours(tmp_path):
    assert read(tmp_path, "".join(f"{hour},{hour + 1}\n" for hour in range(24))) == WEEK[:24] * 7
    by_day = read(tmp_path, "".join(f"{day},{at}\n" for at, day in enumerate(DAYS)))
    assert by_day == [hour // 24 for hour in range(168)]


def test_days_from_zero_need_their_first_day(tmp_path):
    with pytest.raises(EvenbidError, match=r"line 146, column 'day': '0' may be Monday or Sunday.*first_day"):
        read(tmp_path, FROM_ZERO)
    assert read(tmp_path, FROM_ZERO, first_day="sunday") == WEEK
    assert read(tmp_path, FROM_ZERO, first_day="monday") == WEEK[-24:] + WEEK[:-24]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (NUMBERED.replace("2,3,28\n", ""), "no row for tuesday, hour 3"),
        (NUMBERED + "2,3,28\n", "line 170.*a second time"),
        (NUMBERED.replace("2,3,28", "8,3,28"), "line 29.*not a day"),
        (NUMBERED.replace("2,3,28", "2,3.5,28"), "line 29.*not an hour"),
        (NUMBERED.replace("2,3,28", "2,3,-28"), "line 29.*no weight"),
        ("1\n" * 100, "100 weights"),
        ("0\n" * 24, "every weight is 0"),
    ],
    ids=lambda value: value[-20:],
)
def test_a_broken_week_is_refused(tmp_path, text, message):
    with pytest.raises(EvenbidError, match=message):
        read(tmp_path, text)


def test_the_public_profile_reads_as_it_is(shared):
    week = read_traffic(shared / "data/traffic/avito-week.csv")
    assert (week[0], week[-1], sum(week)) == (0.001704, 0.00291, pytest.approx(1, abs=0.01))

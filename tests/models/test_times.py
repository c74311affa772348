"""The charging model's tables, with times and units as exports and spreadsheets write them."""

from datetime import UTC, datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pytest

import proxmesh as pm
from proxmesh.errors import InputError
from tests.models import cases

BERLIN, HOUR = ZoneInfo("Europe/Berlin"), timedelta(hours=1)
NIGHT = [datetime(2024, 6, 3, 22) + slot * HOUR for slot in range(4)]
PRICES = [0.3, 0.1, 0.2, 0.4]
STAY = NIGHT[0] + HOUR / 2, NIGHT[3] + HOUR / 4
SHARES = [0.5, 1, 1, 0.25]
"""Of each slot of NIGHT that STAY covers."""


def station(folder, slots, vehicles, **keys):
    for name, text in (("slots", slots), ("vehicles", vehicles)):
        (folder / f"{name}.csv").write_text(text, encoding="utf-8")
    paths = {name: folder / f"{name}.csv" for name in ("slots", "vehicles")}
    return cases.operators("ev-charging", 1, **paths, **{"limit_kw": 50} | keys)[0]


def slots_at(starts, header="start"):
    return f"{header};price\n" + "".join(f"{start};{PRICES[slot % 4]}\n" for slot, start in enumerate(starts))


def stay(arrive=0, depart=1, energy=0.1):
    """At 1 kW, so that the most energy in a slot is the hours present."""
    return f"energy_kwh;max_kw;arrive;depart\n{energy};1;{arrive};{depart}\n"


def serial(moment):
    return f"{(moment - datetime(1899, 12, 30)) / timedelta(days=1):.5f}".replace(".", ",")


SPELLINGS = {
    form: lambda moment, form=form: format(moment, form)
    for form in (
        "%Y-%m-%dT%H:%M:%S+02:00",
        "%Y-%m-%dT%H:%M:%S.000Z",
        "%Y-%m-%d %H:%M:%S-05:00",
        "%Y-%m-%d %H:%M-05:00",
        "%Y-%m-%d %H:%M",
        "%Y/%m/%d %H:%M:%S",
        "%Y%m%dT%H%M%S",
        "%d.%m.%Y %H:%M",
        "%d.%m.%y, %H:%M Uhr",
        "%d. %m. %Y %H:%M",
        "%d.%m.%Y %H.%M",
        "%d.%m.%Y - %H:%M",
        "%d/%m/%Y %H:%M",
        "%d-%m-%Y %H:%M",
        "%m/%d/%y %I:%M %p",
        "%m/%d/%Y %I:%M:%S %p PDT",
        "%d-%b-%Y %H:%M:%S",
        "%a, %d %b %Y %H:%M:%S GMT",
        "%B %d, %Y %I:%M %p",
        "%a %b %d %Y %H:%M:%S GMT+0200 (Central European Summer Time)",
        "%Y-%m-%dT%H:%M+02:00[Europe/Berlin]",
        "%H:%M",
        "%Hh%M",
        "%I:%M:%S %p",
    )
} | {"spreadsheet": serial, "unix": lambda moment: int(moment.replace(tzinfo=UTC).timestamp())}


@pytest.mark.parametrize("spell", SPELLINGS.values(), ids=SPELLINGS)
@pytest.mark.parametrize("order", [1, -1], ids=["", "newest first"])
def test_times_read_the_same_however_they_are_written(tmp_path, spell, order):
    header, *rows = slots_at(map(spell, NIGHT)).splitlines()
    found = station(tmp_path, "\n".join([header, *rows[::order]]), stay(*map(spell, STAY)))
    assert (found.price.tolist(), found.most[0].tolist()) == (PRICES, SHARES)


@pytest.mark.parametrize(
    ("vehicles", "keys"),
    [
        (stay("2024-06-03T20:30Z", "2024-06-03T23:15Z"), {}),
        (stay("2024-06-03 22:30 UTC+2", "2024-06-04 01:15 CEST"), {}),
        (stay("2024-06-03 22:30", "01:15"), {}),
        (stay("22:30", "25:15"), {}),
        (stay("03/06/2024 22:30", "04/06/2024 01:15"), {}),
        (stay("06/03/2024 22:30", "06/04/2024 01:15"), {}),
        (stay("21:30", "00:15"), {"timezone": "Europe/London"}),
        ("Energy (Wh),Max power (W),Start (UTC),End (UTC)\n100,1000,2024-06-03 20:30,2024-06-03 23:15", {}),
        ("Start Date,End Date,Energy (kWh)\n6/3/2024 22:30,6/4/2024 1:15,0.1", {"max_kw": 1}),
        ("Start,End,Time zone,kWh\n2024-06-03 20:30,2024-06-03 23:15,UTC,0.1", {"max_kw": 1}),
        ("Start,Start Time Zone,End,End Time Zone,kWh\n2024-06-03 13:30,PDT,2024-06-04 00:15,BST,0.1", {"max_kw": 1}),
        ("UTCTransactionStart,UTCTransactionStop,TotalEnergy,MaxPower\n20:30,23:15,0.1,1", {}),
        ("arrive (Europe/London),depart (Europe/London),energy,unit\n21:30,00:15,100,Wh", {"max_kw": 1}),
        ("Date;Arrival;Departure;Energy kWh\n03.06.2024;22:30;01:15;0,1", {"max_kw": 1}),
        ("Start date,Start time,End date,End time,energy\n2024-06-03,22:30,2024-06-04,01:15,0.1", {"max_kw": 1}),
        (
            "Beginn;Ende;Wh geladen\n03.06.2024 22:30;04.06.2024 01:15;100",
            {"max_kw": 1, "columns": {"arrive": "Beginn", "depart": "Ende", "energy_kwh": "Wh geladen"}},
        ),
    ],
)
def test_session_lists_meet_the_slots_whatever_their_zone(tmp_path, vehicles, keys):
    found = station(tmp_path, slots_at(f"{start}+02:00" for start in NIGHT), vehicles, **keys)
    assert (found.energy.tolist(), found.most[0].tolist()) == ([0.1], SHARES)


@pytest.mark.parametrize(
    "slots",
    [
        slots_at(["22:00-23:00", "23:00-24:00", "00:00-01:00", "01:00-02:00"]),
        slots_at(["22 - 23", "23 - 00", "00 - 01", "01 - 02"], "Hours"),
        slots_at([22, 23, 0, 1], "hour"),
        slots_at(["Mon 22:00", "Mon 23:00", "Tue 00:00", "Tue 01:00"]),
        slots_at(["10 PM", "11 PM", "12 AM", "1 AM"]),
        slots_at(NIGHT, ""),
        slots_at(NIGHT, "Zeitpunkt"),
        slots_at(["22:00", "", "midnight", "01:00 (+1)"]),
        slots_at([f"{start.day}. Juni 2024 {start:%H:%M}" for start in NIGHT]),
        slots_at([f"{start:%H:%M}-{start:%H}:59" for start in NIGHT]),
        slots_at([f"{start + HOUR};{start}" for start in NIGHT], "valid_to;valid_from"),
        slots_at([f"{start:%m/%d/%Y};{start.hour + 1}" for start in NIGHT], "Delivery Date;Hour Ending"),
        slots_at([f"{start:%d.%m.%Y;%H:%M}" for start in NIGHT], "Start date;Start time"),
        slots_at(["03.06.2024;22:00", ";23:00", "04.06.2024;00:00", ";01:00"], "Date;Time"),
        slots_at([start + HOUR for start in NIGHT], "Interval end"),
        slots_at([f"{start:%d.%m.%Y;%H:%M}" for start in NIGHT], "Date;Time"),
        slots_at([f"{start:%d.%m.%Y %H:%M}-{start + HOUR:%H:%M}" for start in NIGHT]),
        slots_at([f"{start:%Y-%m-%dT%H:%M}+02:00/{start + HOUR:%Y-%m-%dT%H:%M}+02:00" for start in NIGHT]),
    ],
    ids=lambda slots: slots[:32],
)
def test_ways_to_list_the_slots(tmp_path, slots):
    assert station(tmp_path, slots, stay("22:30", "01:15")).most[0].tolist() == SHARES


def local_day(day, step):
    """Each slot's start and end on the Berlin clock."""
    first, last = ((day + timedelta(days)).replace(tzinfo=BERLIN).astimezone(UTC) for days in (0, 1))
    edges = [(first + slot * step).astimezone(BERLIN) for slot in range((last - first) // step + 1)]
    return list(zip(edges, edges[1:], strict=False))


def entso_e_old(slots):
    """The end is the start plus the length on the clock, and the hour that is skipped has rows without a price."""
    rows, step = ['"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]","Currency","BZN|DE-LU"'], slots[0][1] - slots[0][0]
    for price, (start, end) in enumerate(slots):
        for skipped in range(max(1, (end - start) // step)):
            begin, cells = start + skipped * step, '"",""' if skipped else f'"{price}.00","EUR"'
            rows.append(f'"{begin:%d.%m.%Y %H:%M} - {begin + step:%d.%m.%Y %H:%M}",{cells}')
    return rows


def entso_e_new(slots):
    def written(moment):
        return f"{moment:%d/%m/%Y %H:%M:%S}" + f" ({moment:%Z})" * (moment.hour in (2, 3))

    header = (
        '"MTU (CET/CEST)","Area","Day-ahead Price (EUR/MWh)","Intraday Period (CET/CEST)","Intraday Price (EUR/MWh)"'
    )
    return [header] + [f'"{written(a)} - {written(b)}","BZN|FR","{price}","",""' for price, (a, b) in enumerate(slots)]


def nord_pool(slots):
    rows = [f"{a:%d.%m.%Y %H:%M:%S};{b:%d.%m.%Y %H:%M:%S};{price},00" for price, (a, b) in enumerate(slots)]
    return ["Delivery Start (CET);Delivery End (CET);NO1 Price (EUR)", *rows]


def smard(slots):
    rows = [f"{a:%b %d, %Y %I:%M %p};{b:%b %d, %Y %I:%M %p};{price}.00" for price, (a, b) in enumerate(slots)]
    return ["Start date;End date;Germany/Luxembourg [€/MWh] Original resolutions", *rows]


def awattar(slots):
    rows = [f"{a.timestamp():.0f}000,{b.timestamp():.0f}000,{price},Eur/MWh" for price, (a, b) in enumerate(slots)]
    return ["start_timestamp,end_timestamp,marketprice,unit", *rows]


def offsets(slots):
    return ["time,price_eur_per_mwh", *(f"{start.isoformat()},{price}" for price, (start, _) in enumerate(slots))]


def no_zone(slots):
    return ["start,Price [€/MWh]", *(f"{start:%Y-%m-%d %H:%M},{price}" for price, (start, _) in enumerate(slots))]


@pytest.mark.parametrize("export", [entso_e_old, entso_e_new, nord_pool, smard, awattar, offsets, no_zone])
@pytest.mark.parametrize("minutes", [60, 15])
@pytest.mark.parametrize(("day", "hours"), [((2024, 3, 31), 23), ((2024, 6, 3), 24), ((2024, 10, 27), 25)])
def test_day_ahead_prices_on_every_kind_of_day(tmp_path, export, minutes, day, hours):
    text = "\n".join(export(local_day(datetime(*day), timedelta(minutes=minutes))))
    found = station(
        tmp_path, text, stay("01:00", "05:00"), **{"timezone": "Europe/Vienna"} if export is awattar else {}
    )
    assert found.price == pytest.approx(np.arange(hours * 60 // minutes) / 1000)
    assert found.allowance[0] == 50 * minutes / 60
    assert (found.most.sum(), found.most[0].nonzero()[0][0]) == (hours - 20, 60 // minutes)


@pytest.mark.parametrize(
    ("starts", "stays"),
    [
        ([start + timedelta(milliseconds=-3) for start in NIGHT], STAY),
        ([time(22), time(23), timedelta(hours=24), timedelta(hours=25)], (time(22, 30), time(1, 15))),
    ],
    ids=["dates", "times of day"],
)
def test_a_workbooks_dates_and_times(tmp_path, starts, stays):
    tables = {
        "slots": [("start", "price"), *zip(starts, PRICES, strict=True)],
        "vehicles": [("energy_kwh", "max_kw", "arrive", "depart"), (1, 1, *stays)],
    }
    for name, rows in tables.items():
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(tmp_path / f"{name}.xlsx")
    (found,) = cases.operators("ev-charging", 1, limit_kw=9, **{name: tmp_path / f"{name}.xlsx" for name in tables})
    assert found.most[0].tolist() == SHARES


def test_a_stay_within_slots_is_planned_as_worked_by_hand(tmp_path):
    result = pm.solve([station(tmp_path, slots_at(NIGHT), stay(*STAY, energy=2.6))])
    assert result.objective == pytest.approx(0.5 * 0.3 + 0.1 + 0.2 + 0.1 * 0.4)


@pytest.mark.parametrize(
    ("arrive", "depart", "energy", "planned", "shares"),
    [
        ("2024-06-03 17:00", "2024-06-03 23:30", 1.5, 1.5, [1, 0.5, 0, 0]),
        ("17:00", "23:30", 1.5, 1.5, [1, 0.5, 0, 0]),
        ("2024-06-04 00:00", "2024-06-04 09:00", 1, 1, [0, 0, 1, 1]),
        ("2024-06-04 00:00", "2024-06-04 09:00", 7, 2, [0, 0, 1, 1]),
        ("2024-06-04 06:00", "2024-06-04 09:00", 2, 0, [0, 0, 0, 0]),
    ],
)
def test_a_stay_may_reach_beyond_the_slots(tmp_path, caplog, arrive, depart, energy, planned, shares):
    found = station(tmp_path, slots_at(NIGHT), stay(arrive, depart, energy))
    assert (found.energy.tolist(), found.most[0].tolist()) == ([planned], shares)
    assert ("leaves the rest for later" in caplog.text) == (planned < energy)


AUTUMN = slots_at(start.isoformat() for start, _ in local_day(datetime(2024, 10, 27), HOUR))
ONE_DAY = slots_at(["03/06/2024 22:00", "03/06/2024 23:00"])


@pytest.mark.parametrize(
    ("slots", "vehicles", "keys", "message"),
    [
        (slots_at(NIGHT[:2] + NIGHT[3:]), stay(), {}, "row 4, column 'start': .* the slot at 00:00 is missing"),
        (slots_at([0, 1, 3], "hour"), stay(), {}, "row 4, .* the slot at 02:00 is missing"),
        (slots_at(NIGHT + NIGHT[-1:]), stay(), {}, "row 6, .* repeats the time of another row"),
        (slots_at(["00:00 - 00:15", "01:00 - 01:15"]), stay(), {}, "the slot at 00:15 is missing"),
        (slots_at(["00:00", "01:00", "02:00", "02:15"]), stay(), {}, "row 5, .* but slots last 1 h"),
        (slots_at(NIGHT), stay(), {"slot_hours": 0.25}, "give slots of 1 h, but slot_hours is 0.25"),
        (slots_at([*NIGHT[:3], "later"]), stay(), {}, "row 5, column 'start': 'later' is not a time"),
        (slots_at(["13/06/2024 23:00", "06/14/2024 00:00"]), stay(), {}, "row 3, .* no date with the day first"),
        (slots_at(["2024-03-31 01:00", "2024-03-31 02:00"], "start (CET)"), stay(), {}, "row 3, .* does not exist"),
        (ONE_DAY, stay("03/06/2024 22:00", "04/06/2024 07:00"), {}, 'row 2: .* set dates = "day-first"'),
        (AUTUMN, stay("02:30", "06:00"), {}, "column 'arrive': '02:30' lies in the hour that the clocks repeat"),
        (AUTUMN, stay("18:00", "07:00"), {}, "on more than one day; add the dates"),
        (slots_at(f"{start}Z" for start in NIGHT), stay(*STAY), {}, "the slots are in UTC; .* timezone = "),
        (slots_at(NIGHT), stay(f"{STAY[0]}Z", f"{STAY[1]}Z"), {}, "has a time zone, but the slots have none"),
        (slots_at(NIGHT), stay(*STAY[::-1]), {}, "column 'depart': .* is before the arrival"),
        (slots_at(NIGHT), stay("2024-06-01 10:00", "2024-06-01 12:00"), {}, "departs before the first slot"),
        (slots_at(NIGHT), stay("3 June 22:00", "4 June 01:00"), {}, "has no year"),
        (slots_at(NIGHT), stay("2024-06-03 22:00 XYZ", "01:00"), {}, "cannot be read as a time"),
        (slots_at(NIGHT), stay("2024-06-03", "2024-06-04"), {}, "has no time of day"),
        (slots_at(NIGHT), stay("22:30", "01:15+1"), {}, "could end in a day or an offset"),
        (slots_at(["22:00", "23:00", "Average"]), stay(), {}, "row 4"),
        (slots_at(["22:00", "", "00:00", "02:00"]), stay(), {}, "row 3, column 'start': the cell is empty"),
        ("x,Hinta snt/kWh\n1,9\n", stay(), {"columns": {"price": "Hinta"}}, "the unit 'snt/kWh' cannot be converted"),
        ("DE [€/MWh] raw,BE [€/MWh] raw\n1,9\n", stay(), {}, "several columns that could be 'price'"),
        (slots_at(["22:00", "23:00"]), stay(*STAY), {}, "has a date, but the slots have none"),
        (slots_at(["peak", "night"]), stay(*STAY), {}, "the stays are times, but the slots have none"),
        (slots_at(NIGHT), stay().replace("arrive", "arrive (h)"), {}, "plain numbers count slots"),
        (slots_at(NIGHT), stay().replace("max_kw", "Max (A)"), {}, "the unit 'A' cannot be converted to kW"),
        ("Price (EUR)\n80\n", stay(), {}, "the unit 'EUR' cannot be converted"),
        ("price,limit_kw\n1,5\n", stay(), {}, "sets limit_kw too"),
        ("price\n1\n", stay(), {"limit_kw": None}, "no column 'limit_kw'.* one number for all rows"),
        (slots_at(NIGHT), stay(), {"timezone": "Berlin"}, "timezone must name a zone"),
    ],
    ids=lambda value: "" if not isinstance(value, str) or "\n" in value else value[:30],
)
def test_what_could_be_misread_is_refused_with_its_place(tmp_path, slots, vehicles, keys, message):
    with pytest.raises(InputError, match=message):
        station(tmp_path, slots, vehicles, **keys)


def test_the_keys_settle_what_the_tables_leave_open(tmp_path):
    found = station(tmp_path, ONE_DAY, stay("03/06/2024 22:30", "04/06/2024 07:00"), dates="day-first")
    assert found.most[0].tolist() == [0.5, 1]
    found = station(tmp_path, slots_at(f"{start - 2 * HOUR}Z" for start in NIGHT), stay(*STAY), timezone="Europe/Oslo")
    assert found.most[0].tolist() == SHARES
    for header in ("Preis ct/kWh brutto", "Price in cents (per kWh)"):
        assert station(tmp_path, f"x;{header}\n1;30\n", stay(), columns={"price": header}).price.tolist() == [0.3]
    assert station(tmp_path, "Price (EUR)\n80\n", stay(), units={"price": "EUR/MWh"}).price.tolist() == [0.08]


def test_sites_whose_slots_start_at_different_times_are_refused(tmp_path):
    sites = [station(tmp_path, slots_at(f"{start}+0{hours}:00" for start in NIGHT), stay()) for hours in (1, 2)]
    with pytest.raises(InputError, match="disagree on the start of the first slot"):
        pm.solve(sites)


@pytest.mark.parametrize(
    "header",
    ["EUR/MWh", "PriceEurPerMwh", "Price (NO1) [EUR/MWh] net", "Price (EUR) per MWh", "Prix (€/MWh, HT)", "price_mwh"],
)
def test_a_unit_is_found_wherever_it_stands_in_the_name(tmp_path, header):
    assert station(tmp_path, f"x;{header}\n1;80\n", stay()).price.tolist() == [0.08]


@pytest.mark.parametrize(
    ("slots", "warning"),
    [
        ("Prices in EUR/MWh\n\n" + slots_at(NIGHT), 'as the title says, set units = { price = "EUR/MWh" }'),
        (slots_at(NIGHT, "SETTLEMENTDATE"), "'SETTLEMENTDATE' are taken for the starts"),
        (slots_at([f"{start};Mars" for start in NIGHT], "start;Time zone"), "the zone 'Mars' is unknown"),
    ],
    ids=["title", "unnamed times", "zone"],
)
def test_what_had_to_be_assumed_gets_a_warning(tmp_path, caplog, slots, warning):
    assert station(tmp_path, slots, stay()).price.tolist() == PRICES
    assert warning in caplog.text


def test_the_time_of_an_export_is_not_a_slots_time(tmp_path):
    found = station(tmp_path, slots_at([f"2024-06-03 13:00:0{second}" for second in range(4)], "fetched"), stay())
    assert found.allowance.tolist() == [50] * 4


@pytest.mark.parametrize(
    ("starts", "keys", "stated"),
    [
        (
            ["27.10.2024 02:00"] * 2,
            {"timezone": "Europe/Berlin"},
            ["2024-10-27T02:00:00+02:00", "2024-10-27T02:00:00+01:00"],
        ),
        (["04.06.2024 00:00", "03.06.2024 23:45"], {}, ["2024-06-03T23:45:00", "2024-06-04T00:00:00"]),
        (["11 PM", "12 AM"], {}, ["23:00:00", "00:00:00"]),
        (["03/06/2024 22:00", "03/06/2024 23:00"], {}, ["22:00:00", "23:00:00"]),
        (["peak", "night"], {}, None),
    ],
)
def test_decisions_say_when_each_slot_starts(tmp_path, starts, keys, stated):
    (plan,) = pm.solve([station(tmp_path, slots_at(starts), stay(0, 2), **keys)]).decisions.values()
    assert (plan["slot"], plan.get("start")) == ([0, 1], stated)

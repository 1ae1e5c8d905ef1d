from sleepward.cluster.gateway.boards import MergedBoard


def board_of(site, residents, alerting=()):
    rows = [
        {
            "key": f"{site}/r{n}",
            "site": site,
            "id": f"r{n}",
            "room": None,
            "unit": None,
            "name": f"Zoë {site}{n}",
            "device": {"id": None},
            "now": {"state": "sleep"},
            "group": "attention" if n in alerting else "others",
            "alerts": [{"state": "open", "severity": "warning", "category": "device"}]
            * (n in alerting),
        }
        for n in sorted(range(residents), key=lambda n: n not in alerting)
    ]
    heading = {"sites": {site: {}}, "site_choices": [site], "site_alerts": [], "rejected": 1}
    heading |= {"version": "v", "total": None, "hides_alerts": False}
    return heading | {"rows": rows, "order": [row["key"] for row in rows]}


def test_a_merged_board_that_is_full_keeps_alerts_and_those_searched_for():
    for search, expected in (("", 1000), ("zoe YEW799", 2)):
        board = MergedBoard(search)
        board.update({0: board_of("yew", 800, alerting=[700]), 1: board_of("elm", 800)})
        shown = board.changes("")
        assert (len(shown["order"]), shown["order"][0]) == (expected, "yew/r700")
        assert (shown["total"], shown["rejected"], shown["hides_alerts"]) == (1600, 2, False)
    assert shown["order"][1] == "yew/r799"


def test_a_merged_board_shows_no_old_state_for_a_partition_that_is_away():
    board = MergedBoard("")
    board.update({0: board_of("yew", 1), 1: board_of("elm", 1)})
    version = board.changes("")["version"]
    board.update({0: None, 1: board_of("elm", 1)})
    shown = board.changes(version)
    assert shown["order"] == ["yew/r0", "elm/r0"]
    assert [(row["key"], row["now"]["label"]) for row in shown["rows"]] == [
        ("yew/r0", "Not available")
    ]

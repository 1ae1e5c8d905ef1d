"""What programs rely on, as far as it shows without a service. test_service.py has the rest."""

from functools import partial

import pytest

from sleepward.settings import Settings
from tests.compatibility.declared import declared_surface
from tests.compatibility.observed import fields_of, file_surface
from tests.compatibility.stored import broken_promises, differences


def test_commands_settings_and_the_python_api_are_kept(release):
    assert not broken_promises(release, declared_surface())


def test_tables_reports_and_scorers_are_kept(release, run_in, tmp_path):
    assert not broken_promises(release, file_surface(partial(run_in, tmp_path), tmp_path))


def test_a_setting_that_is_removed_is_noticed(release, monkeypatch):
    monkeypatch.delitem(Settings.model_fields, "grace_seconds")
    assert broken_promises(release, declared_surface()) == ["/settings/grace_seconds is gone"]


@pytest.mark.parametrize(
    ("today", "expected"),
    [
        ({"nights": [{"date": "", "naps": 1.5, "reason": "", "new": 1}], "more": 1}, []),
        ({"nights": [{"day": "", "naps": 1, "reason": None}]}, ["/nights[].date is gone"]),
        (
            {"nights": [{"date": "", "naps": 1, "reason": None}, {"naps": "2"}]},
            ["/nights[].naps was 'number', and is 'number or string'"],
        ),
    ],
)
def test_a_field_may_be_added_but_not_renamed_or_given_another_type(today, expected):
    stored = {"nights": [{"date": "2026-03-01", "naps": 0, "reason": None}]}
    assert differences(fields_of(stored), fields_of(today)) == expected


def test_less_may_be_required_but_not_more():
    stored = {"required": ["--subject"]}
    assert not differences(stored, {"required": []})
    assert differences(stored, {"required": ["--subject", "--site"]}) == [
        "/required: --site is new"
    ]

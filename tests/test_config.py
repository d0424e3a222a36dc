import re
from pathlib import Path

import pytest

from agisdb.config import Settings, read_toml, validate
from agisdb.errors import InputError
from agisdb.models import derived
from agisdb.ready_made import OF_THE_INSTRUMENT, ON_THE_SKY

DOCS = Path(__file__).parents[1] / "docs"
MISSION = "[mission]\nstart_tcb_ns = 0\nend_tcb_ns = 100\nref_epoch = 2016\n"
EFFECT = "[[calibration]]\nname = 'µ'\n"


def settings(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return validate(Settings, read_toml(path), path)


def test_the_manual_names_every_key_preset_and_derived_column():
    def named(page):
        return set(re.findall(r"`\[*(\w+)\]*`", (DOCS / page).read_text()))

    schema = Settings.model_json_schema()
    keys = {key for part in (schema, *schema["$defs"].values()) for key in part["properties"]}
    assert keys - named("settings.md") == set()
    columns = {*derived.OF_LINE, *derived.OF_TIME, *derived.OF_ATTITUDE, *derived.OF_GEOMETRY}
    assert {*OF_THE_INSTRUMENT, *ON_THE_SKY, *columns} - named("calibration.md") == set()


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_a_file_reads_the_same_however_it_is_saved(tmp_path, encoding, newline):
    saved = settings(tmp_path / "a.toml", (MISSION + EFFECT).replace("\n", newline).encode(encoding))
    assert saved == settings(tmp_path / "b.toml", MISSION + EFFECT)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "[attitude]\nknot_interval = 3",
            "attitude.knot_interval: unknown setting; did you mean knot_interval_s",
        ),
        ("[Attitude]\norder = 4", "Attitude: unknown setting; did you mean attitude"),
        ("[attitude]\nOrder = 4", "attitude.Order: unknown setting; did you mean order"),
        ("[attitude]\norder = 9", "attitude.order: .*less than or equal to 6, not 9"),
        ("[attitude]\nknot_interval_s = nan", "attitude.knot_interval_s: .*finite"),
        ("[attitude]\nknot_interval_s = true", "attitude.knot_interval_s: .*a number, not true"),
        ("[attitude]\nknot_interval_s = 1,5", "not valid TOML.*line 6.*knot_interval_s = 1,5"),
        ("[[calibration]]\nname = “a”", "not valid TOML.*line 6.*straight quotes"),
        ("[calibration]\nname = 'a'", r"calibration: .*\[\[calibration\]\]"),
        ("[[calibration]]\npreset = 'chroma'", r"calibration\[1\]: unknown preset 'chroma'"),
        ("[[calibration]]\nbasis = 'mu'", r"calibration\[1\].name: .*required"),
        (EFFECT + "basis = { legendre = 'mu', degree = 99 }", r"calibration\[1\].basis.degree: .* 15"),
        (EFFECT + "basis = []", r"calibration\[1\].basis: .*at least 1"),
        (EFFECT + "basis = ['mu', 2]", r"calibration\[1\].basis\[2\]: .*string"),
        (EFFECT + "basis = 2", r"calibration\[1\]: basis is a SQL"),
        (EFFECT + "direction = 'up'", r"calibration\[1\].direction: .*'al', 'ac' or 'sky'"),
        (EFFECT + "frozen = true\ndiagnostic = true", "both diagnostic and frozen"),
        (EFFECT + "columns_per_cell = 4", 'needs "column"'),
        (EFFECT * 2, "two calibration effects are named 'µ'"),
        (EFFECT * 65, "calibration: .*at most 64"),
    ],
    ids=range(20),
)
def test_a_fault_names_the_file_the_key_and_the_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=f"bad.toml: .*{message}"):
        settings(tmp_path / "bad.toml", MISSION + text)


def test_a_legacy_code_page_is_refused_by_line(tmp_path):
    with pytest.raises(InputError, match=r"bad\.toml: line 6 is not UTF-8"):
        settings(tmp_path / "bad.toml", (MISSION + EFFECT).encode("cp1252"))

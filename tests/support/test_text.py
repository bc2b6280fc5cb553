import pytest

from cqp_deploy.support.text import decode, printable, spreadsheet_cell

WESTERN = "größe,café,1\nnaïve,crème,2\n"
RUSSIAN = "длина,ширина,вид\nпервый цветок,второй цветок,третий цветок\n"


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        *((WESTERN, name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252")),
        *((WESTERN, name) for name in ("utf-16-le", "utf-16-be")),
        (RUSSIAN, "cp1251"),
    ],
)
def test_text_is_read_as_it_was_saved(text, encoding):
    assert decode(text.encode(encoding)) == text


def test_a_stray_byte_in_utf_8_is_named_and_not_taken_for_a_code_page():
    with pytest.raises(UnicodeError, match="stray byte on line 3"):
        decode(WESTERN.encode() + b"a\xff,b,3\n")


def test_binary_data_is_no_text():
    with pytest.raises(UnicodeError, match="binary data"):
        decode(b"a long enough header\0")


def test_control_characters_are_spelt_out_and_all_else_stays():
    assert printable("\x1b[2Jé\t×\n") == "\\x1b[2Jé\\t×\n"


@pytest.mark.parametrize(
    ("value", "cell"), [("=A1", "'=A1"), (" @x", "' @x"), ("a=b", "a=b"), (-1, -1)]
)
def test_a_spreadsheet_runs_no_cell_as_a_formula(value, cell):
    assert spreadsheet_cell(value) == cell

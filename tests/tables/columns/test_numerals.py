import pytest

from blqq_pymc.errors import BLQQWarning, InputError


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("x,y\n3.997,0\n2.100,1\n", {}, [3.997, 2.1]),
        ("x\ty\n3.997\t0\n2.100\t1\n", {}, [3.997, 2.1]),
        ("x;y\n3.997;0,5\n2.100;1\n", {}, [3997, 2100]),
        ("x;y\n3.997;0.5\n2.100;1\n", {}, [3.997, 2.1]),
        ("x;y\n3,997;0,5\n2,100;1\n", {}, [3.997, 2.1]),
        ("x;y\n3.997;0\n850;1\n920;1\n", {}, [3997, 850, 920]),
        ('x,y\n"3,997",0.5\n"2,100",1\n', {}, [3997, 2100]),
        ('x,y\n"3,997",0\n850,1\n920,1\n', {}, [3997, 850, 920]),
        ('x,y\n"12,34,567",0\n1e3,1\n', {}, [1234567, 1000]),
        ("x,y\n−1.5,0\n１２,1\n+.5,1\n-inf,0\n", {}, [-1.5, 12, 0.5, float("-inf")]),
        ("x;y\n3.997;0\n2.100;1\n", {"decimal": "."}, [3.997, 2.1]),
        ("x;y\n3.997;0\n2.100;1\n", {"decimal": ","}, [3997, 2100]),
        ("x,y\n3.997,0\n2.100,1\n", {"thousands": "."}, [3997, 2100]),
    ],
)
def test_marks_are_settled_by_the_file_or_an_option(content, options, expected, read):
    assert read(content, options)["x"].tolist() == expected


@pytest.mark.parametrize(
    "content",
    [
        "x;y\n3.997;0\n2.100;1\n",
        "x\ty\n3,997\t0\n2,100\t1\n",
        'x,y\n3.997,0\n2.100,1\n"3,572",1\n',
        "x,y\n" + "".join(f"3.{digits},0\n" for digits in range(100, 130)) + '"3,5",1\n',
    ],
    ids=["points with semicolons", "commas with tabs", "both marks", "one mistyped comma"],
)
def test_ambiguous_mark_names_the_option(content, read):
    with pytest.raises(InputError, match=r'could be .*--decimal "," .*ReadOptions\(decimal=","\)'):
        read(content)


@pytest.mark.parametrize(("content", "expected"), [('x,y\n"3,997",0\n', 3997), ("x;y\n3,997;0\n", 3.997)])
def test_convention_is_followed_with_a_warning(content, expected, read):
    with pytest.warns(BLQQWarning, match="as is usual.*--decimal"):
        assert read(content)["x"].tolist() == [expected]


def test_commas_beside_decimal_points_may_be_a_list_of_choices(read):
    content = 'x,y\n"1,2",0.5\n3,1.5\n'
    with pytest.warns(BLQQWarning, match="'1,2' was read with a decimal comma"):
        assert read(content)["x"].tolist() == [1.2, 3]
    assert read(content, {"decimal": "."}, factors=["x"])["x"].tolist() == ["1,2", "3"]


def test_value_with_the_other_mark_is_named(read):
    with pytest.raises(InputError, match=r"'2,5' in line 4 .*--decimal"):
        read("x;y\n1.5;0\n3.25;0\n2,5;1\n")


def test_wrong_decimal_option_never_makes_a_factor(read):
    with pytest.raises(InputError, match=r"'1,5' in line 2 .*--decimal"):
        read("x;y\n1,5;0\n3,25;0\n2,5;1\n", {"decimal": "."})

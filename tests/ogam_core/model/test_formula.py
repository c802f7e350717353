import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ogam_core import InputError
from ogam_core.data.arithmetic import OPERATORS
from ogam_core.data.variables import TRANSFORMS, Variable
from ogam_core.model.formula import Formula, parse
from ogam_core.terms.smooth_spec import SmoothSpec
from ogam_core.terms.specs import TermSpec


def test_every_kind_of_term_is_read():
    formula = parse(
        "y ~ s(a) + s(b, range=(-1, 1e3), grid=129) + s(h, cyclic=(0, 24)) + c + C(d) + offset(log(p))"
    )
    assert formula == Formula(
        Variable("y"),
        (
            SmoothSpec("smooth", Variable("a"), "s"),
            SmoothSpec("smooth", Variable("b"), "s", (-1, 1000), grid=129),
            SmoothSpec("smooth", Variable("h"), "s", (0, 24), cyclic=True),
            TermSpec("linear", Variable("c")),
            TermSpec("factor", Variable("d"), "C"),
        ),
        (Variable("p", "log"),),
    )


@pytest.mark.parametrize(
    "name", ["class", "lambda", "None", "s", "C", "log", "µm", "payload.price", "_0_", "e5"]
)
def test_awkward_names_need_no_quotes(name):
    assert parse(f"y ~ s({name})").terms[0].variable.column == name


def test_spacing_does_not_change_a_formula():
    assert str(parse("y~s( x ,range=(0.,1))+\n 1 + `z`")) == "y ~ s(x, range=(0, 1)) + z"


@pytest.mark.parametrize(
    ("text", "meaning"),
    [
        ("s(x):C(g)", "s(x) + C(g) + s(x):C(g)"),
        ("s(x) * z + w", "s(x) + z + w + s(x):z"),
        ("te(x, z) + s(x)", "s(x) + s(z) + s(x):s(z)"),
        ("s(x, z)", "s(x) + s(z) + s(x):s(z)"),
        ("ti(x, z) + s(z):s(x)", "s(x) + s(z) + s(x):s(z)"),
        ("s(x, by=g)", "s(x) + g + s(x):g"),
        ("C(g) + s(x, by=g)", "C(g) + s(x) + s(x):C(g)"),
        ("(a + b):C(g)", "a + b + C(g) + a:C(g) + b:C(g)"),
        ("s(h, cyclic=(0, 24)) + C(g) + h:g", "s(h, cyclic=(0, 24)) + C(g) + s(h, cyclic=(0, 24)):C(g)"),
        ('s(g, bs="re") + (1 | h)', "re(g) + re(h)"),
        ("factor(g) + as.factor(h) + s(x, bs='cr') + s(hour(t), bs='cc')", "C(g) + C(h) + s(x) + s(hour(t))"),
        (
            "s(x, k=20) + te(h, z, bs=c('cc', 'tp'), k=c(5, 5))",
            "s(x) + s(h, bs='cc') + s(z) + s(h, bs='cc'):s(z)",
        ),
        ("s(h, cyclic=c(0, 24))", "s(h, cyclic=(0, 24))"),
        ("(a + b + c)^2", "a + b + c + a:b + a:c + b:c"),
        ("(1 | a / b) + interaction(g, h)", "re(a) + re(a:b) + C(g:h)"),
        (
            "s(x/1000) + I(x**2) + I(z) + offset(log(n)-log(2))",
            "s(I(x / 1000)) + I(x^2) + z + offset(I(log(n) - log(2)))",
        ),
        ("I(log(x + 1)) + holiday(t, 'de-by')", "log(x + 1) + C(holiday(t, 'DE-BY'))"),
        ('s(log1p(x), monotone="decreasing")', "s(log1p(x), monotone='decreasing')"),
    ],
)
def test_each_spelling_has_one_meaning(text, meaning):
    assert str(parse(f"y ~ {text}")) == f"y ~ {meaning}"
    assert parse(f"y ~ {meaning}") == parse(f"y ~ {text}")


def test_calendar_terms_are_cyclic_unless_given_a_range():
    assert [term.cyclic for term in parse("y ~ s(hour(t)) + s(weekday(t), range=(0, 6))").terms] == [
        True,
        False,
    ]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("s(x)", "one '~'"),
        ("y ~ s(x", "Cannot read"),
        ("y ~ air time", "back-quotes"),
        ("y ~ a * b * c", "an interaction has two"),
        ("y ~ s(a, b, c)", "an interaction has two"),
        ("y ~ s(a):re(g)", r"Write C\(g\)"),
        ("y ~ s(a):s(a)", "with itself"),
        ("y ~ C(a) + s(a):s(b)", "two terms"),
        ("y ~ s(a, monotone='increasing') * C(g)", "could undo"),
        ("y ~ s(a, monotone='increasing') + log(a)", "could undo"),
        ("y ~ s(a, monotone='up')", "monotone='increasing' or"),
        ("y ~ s(hour(t), monotone='increasing')", "ends join"),
        ("y ~ .", "Name each"),
        ("y ~ s(log(h), bs='cc')", r"cyclic=\(0, 24\)"),
        ("y ~ s(x, g, bs='fs')", r"s\(x\) \* C\(g\)"),
        ("y ~ te(x, z, sp=c(5, 5))", "leave out sp="),
        ("y ~ poly(x, 2)", r"write s\(x\)"),
        ("y ~ x - 1", "joined by '\\+'"),
        ("y ~ 0 + x", "has an intercept"),
        ("y ~ x^2", r"I\(x\^2\)"),
        ("y ~ a / b", r"I\(a / b\).*re\(a:b\)"),
        ("y ~ (1 + x | g)", r"write x \* C\(g\)"),
        ("y ~ scale(x)", "write x alone"),
        ("y ~ s(a + b)", "each column its own"),
        ("y ~ log(x, 10)", "log10"),
        ("y ~ I(g == 'New York')", r"write C\(name\)"),
        ("y ~ I(2)", "reads no column"),
        ("y ~ I(" + "x+" * 300 + "x)", "too long"),
        ("y ~ holiday(t)", "a time and a country"),
        ("y ~ holiday(t, 'Narnia')", "ISO code"),
        ("y ~ holiday(t, 'US-ZZ')", "ISO code"),
        ("y ~ s(holiday(t, 'US'))", "no curve"),
        ("y ~ I(y^2)", "both sides"),
        ("a + b ~ x", "cbind"),
        ("y ~ c(x)", "Did you mean 'C'"),
        ("y ~ C(a, b)", "one column"),
        ("y ~ s(x, k=20, fx=TRUE)", r"so write s\(x\)"),
        ("y ~ s(x, span=20)", "range, cyclic, bandwidth, grid"),
        ("y ~ s(x, range=(1, 0))", "lower first"),
        ("y ~ s(x, range=(a, b))", "plain numbers"),
        ("y ~ s(x, bandwidth=0.001)", "larger grid"),
        ("y ~ s(x) + x", "two terms"),
        ("y ~ s(y)", "both sides"),
        ("y ~ s(tanh(x))", "log, sqrt"),
        ("y ~ x # + z", "Cannot read"),
        ("y ~ " + "(" * 5000 + "x" + ")" * 5000, "Cannot read"),
        ("y ~ " + "+".join(f"x{n}" for n in range(65)), "limit is 64"),
    ],
    ids=lambda value: value[:30],
)
def test_a_wrong_formula_says_what_is_wrong(text, words):
    with pytest.raises(InputError, match=words):
        parse(text)


def test_a_formula_is_never_evaluated(tmp_path):
    with pytest.raises(InputError):
        parse(f"y ~ s(x, range=open('{tmp_path / 'made'}', 'w'))")
    assert not (tmp_path / "made").exists()


@given(
    st.lists(st.text(min_size=1).filter(lambda name: "`" not in name), min_size=4, max_size=4, unique=True)
)
def test_any_column_name_survives_being_written_and_read(names):
    y, *columns = map(Variable, names)
    a, b, c = columns
    formula = Formula(y, (SmoothSpec("smooth", a, "s"), TermSpec("linear", b), TermSpec("factor", c, "C")))
    assert parse(str(formula)) == formula


PIECES = [
    *"yx~+-*(),=`. 1[]:",
    "s(",
    "C(",
    "log(",
    "offset(",
    "range=",
    "(0,1)",
    "grid=",
    "bandwidth=",
    "**",
    "1e999",
    "I(",
    "^",
    "/",
    ">",
    "re(",
]


@given(st.lists(st.sampled_from(PIECES) | st.text(max_size=2), max_size=12))
def test_any_text_is_a_formula_or_a_clear_error(pieces):
    try:
        formula = parse("y~" + "".join(pieces))
    except InputError:
        return
    assert parse(str(formula)) == formula


EXPRESSIONS = st.recursive(
    st.sampled_from(["x", "a b", 2.0, 1e-9]),
    lambda inner: (
        st.tuples(st.sampled_from(list(OPERATORS)), inner, inner)
        | st.tuples(st.sampled_from(["-", "log", "abs"]), inner)
    ),
    max_leaves=8,
)


@given(EXPRESSIONS)
def test_any_arithmetic_survives_being_written_and_read(expression):
    variable = Variable.computed(("+", "x", expression))
    assert parse(f"y ~ {variable}").terms[0].variable == variable


@pytest.mark.parametrize("per_second", [1, 1e3, 1e6, 1e9])
def test_calendar_functions_agree_with_pandas_in_any_unit(per_second):
    times = pd.date_range("2019-12-25 00:30", periods=900, freq="17h")
    ticks = times.as_unit("s").astype("int64").to_numpy(float) * per_second
    assert TRANSFORMS["hour"].apply(ticks) == pytest.approx(times.hour + 0.5)
    assert np.array_equal(TRANSFORMS["weekday"].apply(ticks), times.day_of_week)
    assert np.array_equal(TRANSFORMS["dayofyear"].apply(ticks), times.day_of_year)

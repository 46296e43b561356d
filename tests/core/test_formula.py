import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fastr_spark.errors import FaStRError, FormulaError
from fastr_spark.formula.parser import shorthand
from fastr_spark.formula.syntax import quote
from fastr_spark.model.binding import least_widths, read_formula
from fastr_spark.model.layout import check_widths


def names(text):
    return [term.label for term in read_formula(text, ("mean", "scale")).terms]


def test_terms_are_named_without_options_or_spacing():
    assert names(
        "y~x+s( t ,k=20)+vc(s(t,bs='cc',period=7),by=( a,b ))+fz(a,b,c,dim=2)+vc(s(t),times=`x y`)"
        "+vf(te(t,x,k=c(4,5)),by=(a,b),penalty='product')+hour(ts); scale ~ 1 + fac(a, lam=2)"
    ) == [
        *("intercept", "x", "s(t)", "vc(s(t), by=(a, b))", "fz(a, b, c)", "vc(s(t), times=`x y`)"),
        *("vf(te(t, x), by=(a, b))", "hour(ts)", "scale:intercept", "scale:fac(a)"),
    ]


def test_the_shorthand_is_equation_4():
    terms = read_formula(shorthand("y", "u", "i", "t", implicit=False)).terms
    assert {term.name: term.dim for term in terms if term.factorized} == {
        "fz(u, i)": 10,
        "vf(s(t), by=(u, i))": 3,
    }
    assert len(terms) == 8 and not any(term.implicit for term in terms)
    assert names(shorthand("y", "u", "i", None, True)) == [
        "intercept",
        "fac(u)",
        "fac(i)",
        "fz(u, i)",
    ]


@pytest.mark.parametrize(
    ("text", "position", "message"),
    [
        ("y ~ fak(a)", 4, "Did you mean 'fac'"),
        ("y ~ s(x", 7, "Expected ',' or '\\)'"),
        ("y ~ rcs(x, 3)", 4, 'bs="cr"'),
        ("y ~ s(x, bs='gp')", 12, 'bs="tp"'),
        ("y ~ s(x):f", 4, "by=f"),
        ("y s(x)", 2, "'~'"),
        ("y ~ s(x, kk=3)", 12, "no option 'kk'"),
        ("y ~ s(x, k=2)", 11, "from 4"),
        ("y ~ s(x, k=1e9)", 11, "limit of 200"),
        ("y ~ fz(a, b, dim=9999)", 17, "limit of 256"),
        ("y ~ te(a, b, k=100)", 4, "te\\(a, b\\) has more basis functions"),
        ("y ~ s(x) + s(x, df=5)", 11, "twice"),
        ("y ~ s(x, df=3, lam=1)", 19, "once"),
        ("y ~ vf(s(x), by=a)", 4, "two keys"),
        ("y ~ x; skale ~ x", 7, "Did you mean 'scale'"),
        ("y ~ __import__('os')", 4, "Unknown term"),
        ("y ~ " + "(" * 5000, 13, "nest deeper"),
        ("y ~ " + "x" * 30_000, 20_000, "longer than"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_mistake_is_named_and_located(text, position, message):
    with pytest.raises(FormulaError, match=message) as caught:
        names(text)
    assert caught.value.position == position


def test_too_many_weights_a_level_names_the_term_to_shrink():
    formula = read_formula("y ~ fac(a) + vf(s(t, k=100), by=(a, b), dim=30)")
    with pytest.raises(FaStRError, match=r"3,001 weights.*Shrink vf\(s\(t\), by=\(a, b\)\)"):
        check_widths(least_widths(formula))


HEADS = "s te ti mrf fac vc fz vf hour c I log poly factor offset cbind scale season trend ar1"
WORDS = f"{HEADS} x y . by k dim lam df bs period times graph attributes implicit levels ref"
OPERATORS = st.sampled_from([*"+-*/:^|<&", "||", "==", " %in% "])
LEAVES = st.sampled_from([*WORDS.split(), "4", "1", "0", "-1", "1e999", "'cc'", "True", "()"])
CALLS = st.recursive(
    LEAVES,
    lambda inner: (
        st.builds("{}{}{}".format, inner, OPERATORS, inner)
        | st.builds(
            lambda head, items: f"{head}({', '.join(items)})",
            st.sampled_from(["", *HEADS.split()]),
            st.lists(inner | st.builds("{}={}".format, LEAVES, inner), max_size=4),
        )
    ),
    max_leaves=8,
)
SOUP = st.lists(LEAVES | OPERATORS | st.sampled_from("~;,=()`' "), max_size=20).map("".join)


@given(st.text() | SOUP | CALLS.map("y ~ {}".format) | CALLS.map("{} ~ x".format))
@settings(max_examples=1500)
def test_any_text_parses_or_raises_our_error_with_a_position(text):
    try:
        assert names(text)[0] == "intercept"
    except FormulaError as error:
        assert 0 <= error.position <= len(text)
        assert f"position {error.position + 1}" in str(error)


@given(st.text(min_size=1))
def test_backticks_quote_any_name(name):
    formula = read_formula(f"{quote(name)} ~ s({quote(name)})")
    assert formula.label == formula.variables[0].column == name

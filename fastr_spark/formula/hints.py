"""What R has and this package lacks, each with the nearest thing that it has."""

_SMOOTH = 'Write s(x, bs="cr"), which chooses its own smoothness, or add fx=TRUE and k=.'
FUNCTIONS = {
    **dict.fromkeys(("rcs", "pspline", "lo", "loess"), _SMOOTH),
    **dict.fromkeys(("t2",), "Write te(x, z)."),
    **dict.fromkeys(("C",), "Write factor(x, levels=c(...))."),
    **dict.fromkeys(("cut", "findInterval"), "Write s(x), or steps such as I(x > 3)."),
    **dict.fromkeys(("interaction", "paste", "paste0"), "Write a:b, or (1 | a:b)."),
    **dict.fromkeys(("Error", "strata"), "For groups, write (1 | g), or fe(g)."),
    "cluster": "For clustered standard errors, set clusterCol.",
    "i": "Write factor(a), or factor(a):x.",
    **dict.fromkeys(("lag", "lead", "diff", "cumsum"), "Compute it first, by a Spark window."),
    **dict.fromkeys(("polym",), "Write te(x, z), or poly(x, 2):poly(z, 2)."),
    **dict.fromkeys(("corAR1", "corCAR1", "ar"), "Write ar1(t, by=g)."),
    "Surv": 'Censored labels have no family. Count events with family="poisson" and an offset.',
    "is.na": "Rows with a null are dropped. Compute the flag, and fill the column, in Spark first.",
    "dummy": 'Write I(f == "level").',
}
OPTIONS = {
    "sp": "Write lam=, or df=.",
    "m": 'Only the second derivative is penalised. For level curves write bs="fs".',
    "id": 'For one smoothness shared by levels, write bs="fs".',
    "pc": "Smooths are centred; subtract the curve's value at that point afterwards.",
    "xt": "For a Markov random field, write mrf(region, graph=).",
    "d": "Each variable is a margin of its own. For an isotropic smooth, write s(x, z).",
}
SPLINES = {
    "mrf": "Write mrf(region, graph=).",
    "ad": 'Write bs="ps" with a larger k.',
    **dict.fromkeys(("gp", "ds", "so", "sos"), 'Write bs="tp".'),
}
SPLINE_TWINS = {"cp": "cc", "cs": "cr", "ts": "tp", "bs": "ps"}
SHRINKING_SPLINES = ("cs", "ts")

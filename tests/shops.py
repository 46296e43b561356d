"""A few shops' sales, and small models of them, for the tests of reading and writing."""

import datetime

import numpy as np
import pandas as pd

from fastr_spark import FaStR

SHOPS, ITEMS, DAYS = 4, 5, 30
ROWS = SHOPS * DAYS
BY_PRICE = "y ~ s(price, k=5) + fac(shop) + fz(shop, item, dim=1)"
BY_DAY = "y ~ s(day, k=5) + fac(shop)"
FORECAST = {"labelCol": "y", "keyCols": ["shop"], "timeCol": "day", "horizon": "3 days"}


def sales():
    rng = np.random.default_rng(0)
    shop, day = np.divmod(np.arange(ROWS), DAYS)
    price = rng.random(ROWS)
    return pd.DataFrame(
        {
            "shop": shop,
            "item": rng.integers(0, ITEMS, ROWS),
            "day": [datetime.date(2024, 1, 1) + datetime.timedelta(int(each)) for each in day],
            "price": price,
            "y": 10 + 3 * shop - price + rng.normal(0, 0.2, ROWS),
        }
    )


def small_fit(rows, formula):
    return FaStR(formula=formula, maxIter=3).fit(rows)

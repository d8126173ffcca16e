"""Tables and requests that several service tests use."""

import csv
import io
from datetime import date, timedelta

import numpy as np

# A fit of ozone that outlasts several heartbeats, on the one thread that a test's own server has.
SLOW = {"df": 1.05, "search": "exhaustive", "max_iterations": 400_000}
# One that outlasts any test. Pause it, with `Process.pause_fit`, if it only has to hold its slot.
ENDLESS = {"df": 1.001, "search": "exhaustive", "max_iterations": 300_000_000}
SHOP_ROW = {"day": "2024-03-05", "city": "Oslo", "open": True, "price": 4.5}


def as_csv(columns):
    text = io.StringIO()
    csv.writer(text).writerows([list(columns), *zip(*columns.values(), strict=True)])
    return text.getvalue()


def shop(rows=120):
    """Columns of every kind. Sales rise 0.1 a day, by 5 in Oslo and by 3 when open."""
    random = np.random.default_rng(0)
    days, price = random.integers(0, 120, rows), random.uniform(1, 9, rows).round(2)
    city, is_open = random.choice(["Lima", "Oslo", "Zürich"], rows), random.random(rows) < 0.5
    sales = 0.1 * days + 5 * (city == "Oslo") + 3 * is_open - price + random.normal(0, 0.2, rows)
    return {
        "order_id": list(range(5000, 5000 + rows)),
        "day": [str(date(2024, 1, 1) + timedelta(int(day))) for day in days],
        "city": city.tolist(),
        "open": is_open.tolist(),
        "price": price.tolist(),
        "note": [f"remark number {row}" for row in range(rows)],
        "sales": sales.round(3).tolist(),
    }


def shop_months():
    """Three shops over four years. In January, at a price of 5, they sell 10, 100 and 1,000."""
    random = np.random.default_rng(0)
    months, shops = np.divmod(np.arange(48 * 3), 3)
    price = random.uniform(4, 6, len(months)).round(2)
    logs = 0.3 * np.sin(months * np.pi / 6) - 0.1 * (price - 5) + random.normal(0, 0.03, len(price))
    return {
        "month": [f"{np.datetime64('2020-01') + month}-01" for month in months],
        "shop_id": [("7", "30", "1,001")[shop] for shop in shops],
        "price": price.tolist(),
        "sales": (10 ** (shops + 1) * np.exp(logs)).round(2).tolist(),
    }


def codes(described):
    return [warning["code"] for warning in described["warnings"]]


def assert_problem(response, status, *words):
    assert response.status_code == status, response.text
    assert response.headers["content-type"] == "application/problem+json"
    problem = response.json()
    assert (problem["status"], set(problem)) == (status, {"status", "title", "detail", "code"})
    for word in words:
        assert word in f"{problem['code']} {problem['detail']}"

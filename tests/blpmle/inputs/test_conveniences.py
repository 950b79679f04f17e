"""Ids of several columns, market sizes as expressions, instruments by name, tables in memory."""

import numpy as np
import pandas as pd
import pyblp
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from blpmle.cli import main


@pytest.fixture
def split(products):
    year = products.pop("market_ids")
    return products.assign(year=2000 + year % 2 * 9, country=np.where(year > 1971, "b, c", "a"))


@pytest.mark.parametrize("parts", [["year", "country"], ("year", "country"), "year,country"])
def test_an_id_of_several_columns(split, build, parts):
    people = split[["year", "country"]].drop_duplicates().assign(weights=1.0, nodes0=[1, 2, 3])
    columns = {"market_ids": parts, "firm_ids": ["country", "firm_ids"]}
    spec = build(split, "prices + C(market_ids)", random="0 + x", agents=people, columns=columns)
    assert spec.market_ids == ["2000, 'b, c'", "2009, a", "2009, 'b, c'"]
    assert spec.market_code((2009, "a")) == spec.sample.market[0] == 1
    assert [nodes[1, 0] for nodes in spec.sample.nodes] == [2, 1, 3]
    assert (len(spec.demand_names), len(set(spec.firm_ids))) == (3, 6)


def test_bad_parts_of_an_id(split, refusal):
    assert "Did you mean 'country'" in refusal(split, columns={"market_ids": ["year", "contry"]})
    assert "only an id" in refusal(split, columns={"prices": ["prices", "x"]})
    gap = split.assign(country=split.country.mask(split.index == 4))
    assert "'country' is missing: row 4" in refusal(
        gap, columns={"market_ids": ["year", "country"]}
    )


@pytest.mark.parametrize("size", ["pop / 4", "0.25 * `pop`", "np.exp(log(pop)) / 2 ** 2"])
def test_a_market_size_as_an_expression(products, build, size):
    people = 4e6 * (products.market_ids - 1970)
    data = products.assign(pop=people, quantities=products.pop("shares") * people / 4)
    assert_allclose(build(data, market_size=size).sample.shares * people / 4, data.quantities)


@pytest.mark.parametrize(
    ("size", "message"),
    [
        ("popp / 4", "no column 'popp', which the `market_size` 'popp / 4' uses"),
        ("pop / 0", "not a finite number"),
        ("pop * x", "varies within a market"),
        ("1 - pop", "is not positive"),
        ("pop /", "cannot be read"),
    ],
)
def test_bad_market_sizes(products, refusal, size, message):
    assert message in refusal(products.assign(pop=1e3, quantities=products.z**2), market_size=size)


def test_instruments_by_name(products, build, refusal):
    data = products.assign(demand_instruments0=1.0, supply_instruments0=products.z)
    spec = build(data, instruments="w + log(x)")
    assert_allclose(spec.demand_instruments[["w", "log(x)"]], np.c_[data.w, np.log(data.x)])
    assert list(spec.supply_instruments) == ["supply_instruments0"]
    assert list(build(instruments={"cost": "z"}).supply_instruments) == ["z"]
    assert "'demand' and 'cost', not 'supply'" in refusal(instruments={"supply": "z"})
    assert "depends on the price" in refusal(instruments="z + prices")
    assert "no instrument" in refusal(instruments="1")


def test_each_has_its_flag(split, tmp_path, capsys):
    split.assign(pop=400, sales=100 * split.pop("shares")).to_csv(path := tmp_path / "a.csv")
    flags = "--column market_ids=year,country --column quantities=sales --market-size pop/4"
    command = f"fit {path} {flags} --demand prices --cost 1 --instruments w --cost-instruments z"
    assert main([*command.split(), "--method", "gmm"]) in (0, 1)
    assert "4 for 3 parameters" in capsys.readouterr().out
    with pytest.raises(SystemExit):
        main(command.split())


@pytest.mark.parametrize(
    "convert", [lambda d: d.to_records(), lambda d: d.to_dict("list"), lambda d: dict(d.items())]
)
def test_record_arrays_and_mappings(products, agents, build, convert):
    options = {"demand": "prices + x + region", "random": "x"}
    spec, plain = (
        build(convert(products), agents=convert(agents), **options),
        build(agents=agents, **options),
    )
    assert (spec.names, spec.market_ids) == (plain.names, plain.market_ids)
    assert_array_equal(spec.sample.demand, plain.sample.demand)
    assert_array_equal(spec.sample.nodes, plain.sample.nodes)


def test_pyblp_s_own_arrays(build):
    pyblp.options.verbose = False
    formulas = tuple(map(pyblp.Formulation, ("1 + prices + x", "0 + x", "1 + w")))
    ids, rule = pyblp.build_id_data(T=4, J=6, F=3), pyblp.Integration("product", 5)
    economy = pyblp.Simulation(formulas, ids, [1, -2, 2], 1, gamma=[1, 4], integration=rule, seed=0)
    data = economy.replace_endogenous().product_data
    given = {name: data[name] for name in data.dtype.names} | {
        "demand_instruments": np.c_[data.w, data.x**2]
    }
    for source in (data, given):
        spec = build(source, random="0 + x", agents=economy.agent_data)
        assert_array_equal(spec.sample.prices, data.prices[:, 0])
        assert_allclose(spec.sample.nodes[3][1], economy.agent_data.nodes[-5:, 0])
    assert spec.demand_instruments.shape == (24, 2)


def test_columns_that_do_not_line_up(products, refusal):
    columns = dict(products.items())
    assert "'x' has 3" in refusal(columns | {"x": [1, 2, 3]})
    assert "different indexes" in refusal(columns | {"x": products.x[::-1]})
    assert "has shape ()" in refusal(columns | {"x": 1})
    assert "not list" in refusal([pd.DataFrame()])

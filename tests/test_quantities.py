"""Arrays that carry a mask, a unit or labels."""

import astropy.units as u
import numpy as np
import pandas
import pint
import pytest
import xarray
from astropy.table import Column, MaskedColumn
from astropy.utils.masked import Masked
from scipy import stats

import tangentjax as tj
from tangentjax._target.target import start_of

from . import known
from .known import DATA, INIT, TIMES

units = pint.UnitRegistry()
ERRORS = np.linspace(0.1, 0.3, 8)
GAP = np.arange(8) == 2
JUNK, JUNK_ERRORS = np.where(GAP, -9, DATA), np.where(GAP, -1, ERRORS)
TERMS = stats.norm.logpdf(DATA, INIT[0] * np.exp(-INIT[1] * TIMES), ERRORS)
LABELS = list("abcdefgh")


def density(data, **noise):
    return tj.Target(known.decay, data, **noise).log_density(INIT)


MASKED = {
    "numpy": lambda x: np.ma.array(x, mask=GAP),
    "astropy": lambda x: Masked(x, mask=GAP),
    "astropy quantity": lambda x: Masked(x * u.one, mask=GAP),
    "astropy column": lambda x: MaskedColumn(x, mask=GAP),
    "pint": lambda x: units.Quantity(np.ma.array(x, mask=GAP), ""),
    "pandas": lambda x: pandas.Series(x).mask(GAP),
    "pandas nullable": lambda x: pandas.Series(x, dtype="Float64").mask(GAP),
    "pandas objects": lambda x: pandas.Series(
        [pandas.NA if gap else y for gap, y in zip(GAP, x, strict=True)]
    ),
    "xarray": lambda x: xarray.DataArray(x).where(~GAP),
    "list": lambda x: list(np.ma.array(x, mask=GAP)),
}


@pytest.mark.parametrize("name", MASKED)
def test_a_mask_on_the_data_or_the_errors_is_honoured(name):
    assert density(MASKED[name](JUNK), sigma=ERRORS) == pytest.approx(TERMS[~GAP].sum())
    assert density(JUNK, sigma=MASKED[name](JUNK_ERRORS)) == pytest.approx(TERMS[~GAP].sum())


def test_masks_add_up_and_a_masked_variance_leaves_its_point_out():
    cov, first = np.ma.array(np.diag(JUNK_ERRORS * ERRORS), mask=GAP | GAP[:, None]), np.arange(8) == 0
    assert density(JUNK, cov=cov, exclude=first) == pytest.approx(TERMS[~GAP & ~first].sum())


CONVERTED = {
    "pint": (DATA * units.volt, 1e3 * ERRORS * units.millivolt),
    "astropy": (DATA * u.Jy, 1e3 * ERRORS * u.mJy),
    "columns": (Column(DATA, unit="km"), Column(1e3 * ERRORS, unit="m")),
    "lists": (list(DATA * u.km), [ERRORS[0] * u.km, *(1e3 * ERRORS[1:] * u.m)]),
    "two libraries": (DATA * units.km, 1e3 * ERRORS * u.m),
    "plain errors": (DATA * u.km, ERRORS),
    "percent": (DATA, 100 * ERRORS * u.percent),
    "celsius": (units.Quantity(DATA, "degC"), ERRORS * units.kelvin),
    "fahrenheit": (DATA * u.deg_C, 1.8 * ERRORS * u.imperial.deg_F),
    "magnitudes": (DATA * u.ABmag, 1e3 * ERRORS * u.mmag),
    "xarray": (
        xarray.DataArray(DATA, attrs={"units": "V"}),
        xarray.DataArray(1e3 * ERRORS, attrs={"units": "mV"}),
    ),
    "pandas labels": (pandas.Series(DATA, LABELS), pandas.Series(ERRORS, LABELS)[::-1]),
    "xarray labels": (xarray.DataArray(DATA, {"x": LABELS}), xarray.DataArray(ERRORS, {"x": LABELS})[::-1]),
}


@pytest.mark.parametrize("name", CONVERTED)
def test_errors_follow_the_datas_unit_and_labels(name):
    data, sigma = CONVERTED[name]
    assert density(data, sigma=sigma) == pytest.approx(TERMS.sum())


def test_a_covariance_a_tree_and_a_black_box_are_converted_too():
    assert density(DATA * u.km, cov=np.diag(1e3 * ERRORS) ** 2 * u.m**2) == pytest.approx(TERMS.sum())
    assert density(DATA * units.km, cov=np.diag(1e3 * ERRORS) ** 2 * units.m**2) == pytest.approx(TERMS.sum())
    halves = tj.Target(
        lambda x: {"a": known.decay(x)[:4], "b": known.decay(x)[4:]},
        {"a": DATA[:4] * u.m, "b": DATA[4:] * u.s},
        {"b": 1e3 * ERRORS[4:] * u.ms, "a": ERRORS[:4].tolist()},
    )
    assert halves.log_density(INIT) == pytest.approx(TERMS.sum())
    box = tj.BlackBox(lambda x: 1e3 * x[0] * np.exp(-x[1] * TIMES) * u.m, DATA * u.km)
    assert tj.Target(box, DATA * u.km, ERRORS).log_density(INIT) == pytest.approx(TERMS.sum())


REFUSED = {
    "`sigma` has the unit s, which cannot be converted": lambda: density(DATA * u.m, sigma=1 * u.s),
    "`sigma` has the unit volt.*pure number": lambda: density(DATA, sigma=1 * units.volt),
    "`cov` has the unit m.*squared": lambda: density(DATA * u.m, cov=np.eye(8) * u.m),
    "`cov` has masked entries": lambda: density(DATA, cov=np.ma.masked_equal(np.eye(8), 0)),
    "`bounds` has the unit h": lambda: density(DATA, bounds=(0, [4, 3] * u.h)),
    "`bounds` has masked": lambda: density(DATA, bounds=(0, np.ma.masked_equal([4, 3], 3))),
    "`prior` has the unit": lambda: density(DATA, prior=[(0, 1), (0 * units.s, 1 * units.s)]),
    "`init` has the unit second": lambda: start_of(known.decay_target(), INIT * units.s),
    "`init` has masked": lambda: start_of(known.decay_target(), Masked(INIT, mask=[True, False])),
    "different labels": lambda: density(pandas.Series(DATA, LABELS), sigma=pandas.Series(ERRORS, TIMES)),
    "Every data point is masked": lambda: density(np.ma.array(DATA, mask=True)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_honoured_is_refused(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()

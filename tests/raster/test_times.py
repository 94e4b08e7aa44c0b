"""Dates, as products spell them."""

import numpy as np
import pytest

from tiledmap.raster.metadata.times import time_in, times_along, times_in_tags


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("S2A_MSIL2A_20200103T101421_N0213_R022_T33UUP_20200105T112751.tif", "2020-01-03T10:14:21"),
        ("S2A_OPER_PRD_MSIL1C_PDMC_20160607T050846_R008_V20160605T104026_x", "2016-06-05T10:40:26"),
        ("s1a-iw-grd-vv-20211119t052010-20211119t052035-040627.tiff", "2021-11-19T05:20:10"),
        ("LC08_L2SP_200101_20200308_20200822_02_T1_SR_B4.TIF", "2020-03-08T00:00:00"),
        ("LC80440342014077LGN00_B1.TIF", "2014-03-18T00:00:00"),
        ("MOD13Q1.A2020061.h12v10.061.2020328145501.tif", "2020-03-01T00:00:00"),
        ("MOD13Q1.061__250m_16_days_NDVI_doy2019033_aid0001.tif", "2019-02-02T00:00:00"),
        ("HLS.S30.T10SEG.2021032T185631.v2.0.B04.tif", "2021-02-01T18:56:31"),
        (
            "OPERA_L2_RTC-S1_T069-147170-IW3_20210205T163901Z_20220101T1402",
            "2021-02-05T16:39:01",
        ),
        ("ndvi_2018-01-07.tif", "2018-01-07T00:00:00"),
        ("t00.tif", None),
        ("scene_20201399.tif", None),
    ],
)
def test_names(name, expected):
    found = time_in(name)
    assert (found and found.isoformat()) == expected


def test_the_time_of_writing_is_not_that_of_acquisition():
    assert not times_in_tags({"TIFFTAG_DATETIME": "2023:01:01 10:00:00"})
    assert times_in_tags({"DATE_ACQUIRED": "2019-05-06"})["dateacquired"].day == 6


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_days_in_any_calendar(calendar):
    attributes = {"units": "hours since 2000-01-01", "calendar": calendar}
    assert times_along(np.array([0, 36, 240]), attributes).days == [0, 1.5, 10]

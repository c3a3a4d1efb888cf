import contextlib
import json
import re

import numpy as np
import pytest

from jaxmal import InputError, JaxmalWarning
from jaxmal.reader.boundaries import read_layers
from jaxmal.report import colours
from jaxmal.report.maps import Outline, draw_outlines, match_outlines


def read_boundaries(path):
    return draw_outlines(read_layers(path)[0])


def square(x, y, side=1.0):
    return [[x, y], [x + side, y], [x + side, y + side], [x, y + side], [x, y]]


def written(path, *geometries, encoding="utf-8"):
    features = [{"type": "Feature", "properties": {"name": "Ségou"}, "geometry": one} for one in geometries]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}, ensure_ascii=False), encoding)
    return path


def outlines(*rows):
    return [
        Outline({"code": str(at), "NAME_2": name, "NAME_1": region}, "", (0, 0))
        for at, (name, region) in enumerate(rows)
    ]


def test_names_match_despite_case_accents_codes_and_suffixes_and_are_never_guessed():
    shapes = outlines(
        ("SEGOU", "A"), ("Lama Upazila", "A"), ("Baghaichhari", "A"), ("Lohagara", "A"), ("Vientiane", "A")
    )
    names = ["Ségou District", "Lama", "Baghai Chhari", "Lohgara", "01 Vientiane", "Elsewhere"]
    found = match_outlines(shapes, dict.fromkeys(names, ""))
    assert found.outlines == {"Ségou District": [0], "Lama": [1], "Baghai Chhari": [2], "01 Vientiane": [4]}
    assert found.missing == {"Lohgara": "Lohagara", "Elsewhere": ""}


def test_namesakes_are_told_apart_by_region_or_left_off():
    shapes = outlines(
        ("Obi", "Benue"), ("Obi", "Nasarawa"), ("Kano", "K"), ("Kano City", "K"), ("Ife", "A"), ("Ife", "B")
    )
    found = match_outlines(
        shapes, {"Obi (Nasarawa)": "", "Obi (Benue)": "Benue State", "Kano City": "", "Kano": "", "Ife": ""}
    )
    assert found.outlines == {"Obi (Nasarawa)": [1], "Obi (Benue)": [0], "Kano City": [3], "Kano": [2]}
    assert not match_outlines(outlines(("Kano", "K")), {"Kano District": "", "Kano City": ""}).outlines


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_outlines_keep_their_shape_their_holes_and_north(tmp_path, encoding):
    ring = {"type": "Polygon", "coordinates": [square(10, 59.5), square(10.25, 59.75, 0.5)]}
    north = {"type": "Point", "coordinates": [10.5, 60.5, 300]}
    with pytest.warns(JaxmalWarning, match="Windows-1252") if encoding == "cp1252" else contextlib.nullcontext():
        found = read_boundaries(written(tmp_path / "map.json", ring, None, north, encoding=encoding))
    assert found.outlines[0].properties == {"name": "Ségou"} and found.outlines[0].path.count("M") == 2
    corners = np.array(re.findall(r"(\d+),(\d+)", found.outlines[0].path), int)
    assert np.divide(*np.ptp(corners, axis=0)) == pytest.approx(0.5, abs=0.01)  # the cosine of 60 degrees
    assert abs(found.outlines[1].inside[1] - corners[:, 1].min()) < 10


def test_a_country_across_the_date_line_stays_together(tmp_path):
    sides = ({"type": "Polygon", "coordinates": [square(x, 0)]} for x in (179, -180))
    found = read_boundaries(written(tmp_path / "map.json", *sides))
    assert found.width / found.height == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,x\n", "not a GeoJSON"),
        ("<OGRVRTDataSource></OGRVRTDataSource>", "not a GeoJSON"),
        ('{"type": "Topology", "objects": {}}', "TopoJSON"),
        ('{"type": "FeatureCollection", "features": []}', "no areas"),
        ('{"type": "Feature", "geometry": {"type": "Polygon", "coordinates": [[[0, 1]]]}}', "feature 1"),
        ('{"type": "Feature", "geometry": {"type": "Point", "coordinates": [NaN, 1]}}', "feature 1"),
    ],
)
def test_a_file_that_is_no_map_is_refused(tmp_path, text, message):
    (tmp_path / "map.json").write_text(text)
    with pytest.raises(InputError, match=message):
        read_boundaries(tmp_path / "map.json")


def test_strata_hold_their_lower_edge_and_darken_upwards():
    cuts = (1, 10, 100)
    shades = colours.sequential_classes({"a": 0, "b": 1, "c": 9.9, "d": 500}, cuts, colours.ranges(cuts))
    assert colours.sequential_classes({"e": 120}, cuts, colours.ranges(cuts))[0].colour == shades[-1].colour
    assert [(one.label, one.places) for one in shades] == [
        ("none", ["a"]),
        ("1 to 10", ["b", "c"]),
        ("10 to 100", []),
        ("100 or more", ["d"]),
    ]
    lightness = [sum(bytes.fromhex(one.colour[1:])) for one in shades]
    assert lightness == sorted(lightness, reverse=True)

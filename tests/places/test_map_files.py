"""Boundaries in the formats, and with the habits, of GADM, HDX and DHIS2. All are invented."""

import json
import zipfile

import numpy as np
import pyogrio.raw
import pytest
import shapely

from jaxmal import InputError, JaxmalWarning, read_cases
from jaxmal.places.boundaries import checked_boundaries
from jaxmal.report.maps import match_outlines

DISTRICTS = {
    "Ségou": shapely.box(10, 10, 11, 11),
    "Dowa": shapely.box(11, 10, 13, 11),
    "Kano": shapely.box(10, 11, 13, 12),
}
PLACES = dict.fromkeys(DISTRICTS, "")
WHOLE = shapely.union_all(list(DISTRICTS.values()))


def geojson(path, *rows):
    features = [{"type": "Feature", "properties": about, "geometry": shape.__geo_interface__} for about, shape in rows]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


def named(shapes, **more):
    return [({"name": name, **more}, shape) for name, shape in shapes.items()]


def layer(path, shapes, **options):
    names, geometries = np.array(list(shapes), dtype=object), shapely.to_wkb(list(shapes.values()))
    pyogrio.raw.write(path, geometries, [names], ["NAME"], geometry_type="Polygon", crs="EPSG:4326", **options)


def drawn(path, places=PLACES):
    """The corners of each place's outline, in the order of `places`."""
    outlines = checked_boundaries(path, places).outlines
    found = match_outlines(outlines, places).outlines
    return [sorted(set(outlines[at].path[1:-1].split())) for place in places for at in found.get(place, [])]


@pytest.fixture
def plain(tmp_path):
    corners = drawn(geojson(tmp_path / "plain.geojson", *named(DISTRICTS)))
    assert len(corners) == 3 and "28,1972" not in corners[0] and "1972,28" in corners[2]
    return corners


@pytest.mark.parametrize(("encoding", "declared"), [("utf-8", True), ("utf-8", False), ("cp1252", False)])
def test_a_zip_of_shapefiles_at_several_levels(tmp_path, plain, encoding, declared):
    (folder := tmp_path / "admin boundaries").mkdir()
    layer(folder / "adm1.shp", {"Kano": WHOLE}, encoding=encoding)
    layer(folder / "adm2.shp", DISTRICTS, encoding=encoding)
    with zipfile.ZipFile(tmp_path / "map.zip", "w") as archive:
        for path in folder.iterdir():
            if declared or path.suffix != ".cpg":
                archive.write(path, path.relative_to(tmp_path))
        archive.writestr("__MACOSX/admin boundaries/._adm2.shp", b"\0\5\x16\7")
        archive.writestr("metadata.json", '{"licence": "open"}')
    assert drawn(tmp_path / "map.zip") == drawn(folder / "adm2.shp") == plain
    (folder / "adm2.dbf").unlink()
    with pytest.raises(InputError, match=r"adm2.shp lacks its \.dbf"):
        drawn(folder / "adm2.shp")


def test_a_geopackage_of_several_levels(tmp_path, plain):
    layer(tmp_path / "map.gpkg", {"Kano": WHOLE}, layer="ADM_1")
    layer(tmp_path / "map.gpkg", DISTRICTS, layer="ADM_2")
    assert drawn(tmp_path / "map.gpkg") == plain
    (tmp_path / "cut.gpkg").write_bytes((tmp_path / "map.gpkg").read_bytes()[:5000])
    with pytest.raises(InputError, match="cut.gpkg is not a"):
        drawn(tmp_path / "cut.gpkg")


def test_quantised_topojson(tmp_path, plain):
    rings = [(2 * (np.array(shape.exterior.coords) - 10)).astype(int) for shape in DISTRICTS.values()]
    areas = [{"type": "Polygon", "arcs": [[at]], "properties": {"name": name}} for at, name in enumerate(DISTRICTS)]
    topology = {
        "type": "Topology",
        "transform": {"scale": [0.5, 0.5], "translate": [10, 10]},
        "objects": {"districts": {"type": "GeometryCollection", "geometries": areas}},
        "arcs": [np.diff(ring, axis=0, prepend=0).tolist() for ring in rings],
    }
    (tmp_path / "map.topojson").write_text(json.dumps(topology))
    assert drawn(tmp_path / "map.topojson") == plain


@pytest.mark.parametrize("written", [[101.0, 102.0, 1010.0], ["101.0", "102.0", "1010"], ["0101", "0102", "1010"]])
def test_codes_match_however_they_were_stored(tmp_path, plain, written):
    rows = [({"code": code}, shape) for code, shape in zip(written, DISTRICTS.values(), strict=True)]
    path = geojson(tmp_path / "map.json", *rows)
    assert drawn(path, dict.fromkeys(["101", "102", "1010"], "")) == plain
    assert drawn(path, dict.fromkeys(["101.0", "102.0", "1010.0"], "")) == plain


@pytest.mark.parametrize("suffix", ["", "District"])
@pytest.mark.parametrize(
    "others",
    [
        {"Kano": WHOLE},
        {"Kano": shapely.box(10.1, 11.1, 10.5, 11.5)},
        {"Kano": shapely.box(10.1, 10.1, 10.5, 10.5)},
        {"Kano": shapely.Point(12, 11.5), "Dowa": shapely.Point(12, 10.5), "Ségou": shapely.Point(10.5, 10.5)},
        {"Kano": WHOLE, "Dowa": shapely.box(12, 10.2, 12.5, 10.7)},
        {"A clinic": shapely.Point(0, 0), "Another": shapely.Point(500000, 1200000)},
    ],
)
def test_namesakes_at_other_levels_and_stray_points_change_nothing(tmp_path, plain, others, suffix):
    districts = {name + suffix: shape for name, shape in DISTRICTS.items()}
    assert drawn(geojson(tmp_path / "map.json", *named(others), *named(districts))) == plain


def test_a_stated_level_decides_between_namesakes_that_lie_apart(tmp_path, plain):
    rows = [*named({"Kano": shapely.box(14, 10, 15, 11)}, level=4), *named(DISTRICTS, level=3)]
    assert drawn(geojson(tmp_path / "map.json", *rows)) == plain


def test_a_city_within_its_district_is_a_place_of_its_own(tmp_path, plain):
    path = geojson(tmp_path / "map.json", *named(DISTRICTS | {"Kano City": shapely.box(10.1, 11.1, 10.5, 11.5)}))
    with_city = drawn(path, PLACES | {"Kano City": ""})
    assert with_city[:3] == drawn(path) == plain and len(with_city) == 4


@pytest.mark.parametrize("astray", [(0, 0), (-13.5, 34.2), (620000, 8500000)])
def test_a_clinic_astray_is_named_and_left_off(tmp_path, astray):
    spots = np.random.default_rng(0).uniform([33, -15], [35, -12], (12, 2))
    clinics = {f"Clinic {at}": shapely.Point(spot) for at, spot in enumerate(spots)}
    expected = drawn(geojson(tmp_path / "map.json", *named(clinics)), dict.fromkeys(clinics, ""))
    clinics["Lost"] = shapely.Point(astray)
    with pytest.warns(JaxmalWarning, match="1 of 13 places are not on the map: 'Lost'"):
        found = drawn(geojson(tmp_path / "map.json", *named(clinics)), dict.fromkeys(clinics, ""))
    corner = [[np.array(one[0].split(","), int) for one in both] for both in (found, expected)]
    assert np.abs(np.subtract(*corner)).max() < 30


@pytest.mark.parametrize(
    ("places", "populations"),
    [
        ("Kano,Dala", "name,level\nKano,3\nDala,3\nKano,2"),
        ("Kano,Dala", "name,type\nKano,District\nDala,District\nKano,Region"),
        ("Kano,Dala", "name\nKanoDistrict\nDalaDistrict\nKano State"),
        ("Kano,Dala", "name,admin_level\nKano District,2\nDala District,2\nKano,1"),
        ("Kano Upazila,01 Dala", "name\nKano Thana\nDala Upazila\nKano City"),
        ("Kano,Kano City", "name\nKano District\nKano City\nDala District"),
        ("101,1010", "district\n101.0\n1010.0\n102.0"),
    ],
)
def test_populations_match_names_as_maps_do(tmp_path, places, populations):
    rows = [f"2020-{month:02},{place},5" for place in places.split(",") for month in range(1, 13)]
    (tmp_path / "cases.csv").write_text("\n".join(["month,district,cases", *rows]))
    people = zip(populations.split("\n"), ["population", 30000, 40000, 900000], strict=True)
    (tmp_path / "people.csv").write_text("\n".join(f"{row},{count}" for row, count in people))
    found = read_cases(tmp_path / "cases.csv", population=tmp_path / "people.csv")
    assert [int(np.mean(series.population)) for series in found] == [30000, 40000]

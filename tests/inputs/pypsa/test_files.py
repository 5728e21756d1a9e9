import shutil
import socket
import sys
import zipfile

import h5py
import netCDF4
import numpy as np
import pytest

import jaxdrsc
from jaxdrsc.inputs.pypsa.files import offline, open_network
from tests.support.pypsa_networks import ring


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder, n = tmp_path_factory.mktemp("pypsa"), ring(storage=True)
    with offline():
        n.export_to_netcdf(folder / "ring.nc")
        n.export_to_csv_folder(folder / "ring")
    shutil.make_archive(folder / "ring", "zip", folder, "ring")
    return folder, jaxdrsc.study_from_pypsa(n)


@pytest.fixture(autouse=True)
def no_connection(monkeypatch):
    """PyPSA swallows the errors of its look for a newer version, so attempts are counted."""
    import pypsa.common

    attempts = []

    def refuse(*arguments, **_):
        attempts.append(arguments)
        raise OSError("no network in tests")

    getattr(pypsa.common._check_for_update, "cache_clear", lambda: None)()
    monkeypatch.setattr(socket, "getaddrinfo", refuse)
    monkeypatch.setattr(socket.socket, "connect", refuse)
    yield attempts
    assert attempts == []


@pytest.mark.parametrize("name", ["ring.nc", "ring", "ring.zip"])
def test_init_writes_the_study_of_the_network_in_memory(cli, saved, tmp_path, name):
    folder, direct = saved
    assert cli("init", folder / name, "--out", tmp_path / "study")[0] == 0
    study = jaxdrsc.load_study(tmp_path / "study")
    assert study.units == direct.units
    assert study.network.x_pu == pytest.approx(direct.network.x_pu)
    assert study.profiles.demand_mw == pytest.approx(direct.profiles.demand_mw)
    assert "3,south" in (tmp_path / "study/bus_numbers.csv").read_text()


def test_pypsa_alone_would_look_for_a_newer_version(saved, no_connection):
    import pypsa

    with pypsa.option_context("general.allow_network_requests", True):
        pypsa.Network(saved[0] / "ring.nc")
    assert no_connection
    no_connection.clear()


def test_a_study_may_name_the_file_as_its_network(saved):
    from jaxdrsc.inputs.network_files import read_network

    assert read_network("ring.nc", saved[0], []).x_pu == pytest.approx(saved[1].network.x_pu)


def test_a_missing_extra_says_how_to_install_it(cli, saved, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pypsa", None)
    code, _, error = cli("init", saved[0] / "ring.nc", "--out", tmp_path / "study")
    assert (code, "jaxdrsc[pypsa]" in error) == (2, True)


def test_files_of_the_wrong_kind_say_what_to_do(cli, tmp_path):
    (tmp_path / "text.nc").write_text("not netCDF")
    (tmp_path / "pickles.h5").write_text("")
    (tmp_path / "tables").mkdir()
    (tmp_path / "tables/buses.csv").write_text("")
    with netCDF4.Dataset(tmp_path / "weather.nc", "w") as file:
        file.createVariable("rain", "f8")
    for name in ("text.nc", "pickles.h5", "tables", "weather.nc"):
        code, _, error = cli("init", tmp_path / name, "--out", tmp_path / "study")
        assert (code, "export_to_netcdf" in error) == (2, True), name


def test_an_address_is_not_fetched(cli, tmp_path):
    code, _, error = cli("init", "https://example.invalid/grid.nc", "--out", tmp_path / "study")
    assert (code, "download the file" in error) == (2, True)


def test_small_files_that_unpack_past_the_limit_are_refused(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxdrsc.study.limits.FILE_BYTES", 100_000)
    with netCDF4.Dataset(tmp_path / "numbers.nc", "w") as file:
        file.createDimension("snapshots", 10**10)
        file.createVariable("loads_t_p_set", "f8", ["snapshots"], zlib=True)
    with netCDF4.Dataset(tmp_path / "text.nc", "w") as file:
        file.createDimension("buses_i", 100)
        file.createVariable("buses_i", str, ["buses_i"])[99] = "x" * 1000
    with zipfile.ZipFile(tmp_path / "tables.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("buses.csv", "0" * 200_000)
    for name in ("numbers.nc", "text.nc", "tables.zip"):
        code, _, error = cli("init", tmp_path / name, "--out", tmp_path / "study")
        assert (code, "once unpacked" in error) == (2, True), name


def test_a_file_sets_no_attribute_of_the_network(saved, tmp_path):
    shutil.copytree(saved[0] / "ring", tmp_path / "ring")
    (tmp_path / "ring/network.csv").write_text("name,planted\nring,1\n")
    with netCDF4.Dataset(shutil.copy(saved[0] / "ring.nc", tmp_path), "a") as file:
        file.network_planted = 1
    for name in ("ring", "ring.nc"):
        assert not hasattr(open_network(tmp_path / name, []), "planted")


@pytest.mark.parametrize("way", ["raw", "link", "virtual"])
def test_a_netcdf_file_cannot_draw_on_another_file(cli, saved, tmp_path, way):
    name, sizes, other = "generators_p_nom", np.full(5, 777.0), str(tmp_path / "other")
    with h5py.File(other, "w") as file:
        file["x"] = sizes
    with h5py.File(shutil.copy(saved[0] / "ring.nc", tmp_path), "a") as file:
        file[name].dims[0].detach_scale(file["generators_i"])
        del file[name]
        if way == "raw":
            file.create_dataset(name, sizes.shape, float, external=[(other, 0, sizes.nbytes)])
        elif way == "link":
            file[name] = h5py.ExternalLink(other, "x")
        else:
            layout = h5py.VirtualLayout(sizes.shape, float)
            layout[:] = h5py.VirtualSource(other, "x", sizes.shape)
            file.create_virtual_dataset(name, layout)
    code, _, error = cli("init", tmp_path / "ring.nc", "--out", tmp_path / "study")
    assert code == 2
    assert "refers to another file" in " ".join(error.split())


def test_init_takes_kinds_and_an_island(cli, tmp_path):
    n = ring()
    n.add("Bus", "isle")
    n.add("Load", "village", bus="isle", p_set=20)
    n.add("Generator", ["a", "b"], bus="isle", carrier=["Tidal", "XQ"], p_nom=40)
    with offline():
        n.export_to_netcdf(tmp_path / "two.nc")
    words = ("--island", 5, "--kind", "xq=gfm", "--out", tmp_path / "study")
    assert cli("init", tmp_path / "two.nc", *words)[0] == 0
    study = jaxdrsc.load_study(tmp_path / "study")
    assert {u.name: u.kind for u in study.units} == {"a": "gfl", "b": "gfm"}
    assert study.profiles.demand_mw == pytest.approx(20)


def test_what_pypsa_skips_is_noted_and_repeated_names_are_refused(cli, saved, tmp_path):
    folder = shutil.copytree(saved[0] / "ring", tmp_path / "ring")
    assert not any(
        "PyPSA warns" in n or "not read" in n for n in jaxdrsc.study_from_pypsa(folder).notes
    )
    for name, old, new in (("-p_max_pu", "wind", "wnid"), ("", "stand_by_cost", "standby")):
        path = folder / f"generators{name}.csv"
        path.write_text(path.read_text().replace(old, new))
    notes = "".join(jaxdrsc.study_from_pypsa(folder).notes)
    assert "wnid" in notes and "not read: standby" in notes
    path.write_text(path.read_text().replace("\npeaker,", "\ncoal,"))
    code, _, error = cli("init", folder, "--out", tmp_path / "study")
    assert (code, "'coal' is missing or repeated" in error) == (2, True)

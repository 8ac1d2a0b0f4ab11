"""OME-Zarr plates, as other programs write them."""

import zarr


def write_plate(path, fields, version="0.4", acquisitions=None):
    """Write TCZYX arrays by their paths, such as "B/6/0". Field n lies 50 µm × n to the right."""

    def describe(group, **ome):
        group.attrs.update(ome if version == "0.4" else {"ome": {"version": version, **ome}})

    plate = zarr.open_group(path, zarr_format=2 if version == "0.4" else 3)
    wells = {}
    for name, values in fields.items():
        well, _, field = name.rpartition("/")
        images = wells.setdefault(well, [])
        moves = [
            {"type": "scale", "scale": [60, 1, 2, 0.5, 0.5]},
            {"type": "translation", "translation": [0, 0, 0, 0, 50 * len(images)]},
        ]
        images.append(
            {"path": field} | ({"acquisition": acquisitions[name]} if acquisitions else {})
        )
        axes = [{"name": "t", "type": "time", "unit": "second"}, {"name": "c", "type": "channel"}]
        axes += [{"name": axis, "type": "space", "unit": "micrometer"} for axis in "zyx"]
        group = plate.require_group(name)
        group.create_array("0", data=values)
        datasets = [{"path": "0", "coordinateTransformations": moves}]
        channels = [{"label": label} for label in ("DAPI", "GFP")[: values.shape[1]]]
        describe(
            group, multiscales=[{"axes": axes, "datasets": datasets}], omero={"channels": channels}
        )
    for well, images in wells.items():
        describe(plate[well], well={"images": images})
    rows, columns = (list(dict.fromkeys(well.split("/")[n] for well in wells)) for n in (0, 1))
    places = [
        {
            "path": f"{row}/{column}",
            "rowIndex": rows.index(row),
            "columnIndex": columns.index(column),
        }
        for row, column in (well.split("/") for well in wells)
    ]
    describe(plate, plate={"wells": places})
    return path

"""The tutorial's grid, and tables of one's own, in other tools' formats."""

import json
from pathlib import Path

import powerio

EXAMPLES = Path(__file__).parents[2] / "docs/examples"


def pandapower_json(sn_mva=100, **tables):
    """Each table is a list of rows, whose index counts from 0."""

    def frame(rows):
        columns = list(dict.fromkeys(key for row in rows for key in row))
        data = [[row.get(key) for key in columns] for row in rows]
        content = {"columns": columns, "index": list(range(len(rows))), "data": data}
        return {
            "_module": "pandas.core.frame",
            "_class": "DataFrame",
            "_object": json.dumps(content),
        }

    net = {name: frame(rows) for name, rows in tables.items()} | {"sn_mva": sn_mva, "f_hz": 50}
    return json.dumps(
        {"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": net}
    )


def cgmes_folder(source, folder):
    powerio.emit(powerio.parse(source), "cgmes", folder)
    return folder

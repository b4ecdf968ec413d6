"""Writes the files that the tutorial starts from: four meters' exports, and a planning model with one mistake."""

import subprocess
import sys
import tempfile
from pathlib import Path

import pandapower as pp
import pandas as pd

LINES = [  # from, to, kilometres, and the megawatts drawn at its end
    ("substation", "mill", 1.8, 0.5),
    ("mill", "recloser 1", 1.4, 0.3),
    ("recloser 1", "recloser 2", 2.6, 0.4),
    ("recloser 2", "school", 1.1, 0.6),
    ("recloser 1", "dairy", 1.5, 0.3),
    ("dairy", "recloser 3", 1.7, 0.4),
    ("recloser 3", "quarry", 0.9, 0.7),
]
METERS = {"substation": "SUB", "recloser 1": "R1", "recloser 2": "R2", "recloser 3": "R3"}

net = pp.create_empty_network()
buses = {"substation": pp.create_bus(net, 20, "substation")}
pp.create_ext_grid(net, buses["substation"])
for near, far, km, mw in LINES:
    buses[far] = pp.create_bus(net, 20, far)
    pp.create_line(net, buses[near], buses[far], km, "94-AL1/15-ST1A 20.0", name=f"to {far}")
    pp.create_load(net, buses[far], mw, mw / 3)
pp.to_json(net, "model.json")

pp.change_std_type(net, 2, "48-AL1/8-ST1A 20.0")  # What was built is thinner than what is on file.
with tempfile.TemporaryDirectory() as folder:
    pp.to_json(net, grid := f"{folder}/grid.json")
    flags = ["--outdoors", "--through", ",".join(list(METERS)[1:]), "--duration", "3d", "--every", "60s"]
    command = [sys.executable, "-m", "streamid", "simulate", "--network", grid, *flags, "--out", "feed.csv"]
    subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
    feed = pd.read_csv(f"{folder}/feed.csv")

Path("exports").mkdir(exist_ok=True)
for bus, meter in METERS.items():
    columns = {
        "Timestamp": pd.to_datetime(feed["time"], unit="s").dt.strftime("%Y-%m-%d %H:%M:%S"),
        "Voltage Magnitude (kV)": (feed[f"{bus}.v.mag"] / 1000).round(7),
        "Voltage Angle (deg)": feed[f"{bus}.v.ang"],
        "Current Magnitude (A)": feed[f"{bus}.i.mag"],
        "Current Angle (deg)": feed[f"{bus}.i.ang"],
    }
    pd.DataFrame(columns).to_csv(f"exports/{meter}.csv", index=False)
print("Wrote model.json, and", ", ".join(f"exports/{meter}.csv" for meter in METERS.values()))

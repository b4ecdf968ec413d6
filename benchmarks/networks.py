"""The networks that the benchmarks run on."""

from functools import cache

import pandapower.networks as library

from streamid_sim.networks import behind_transformer, load_network, to_grid
from streamid_sim.random_feeders import random_feeder

# Name: how to make it, and whether its junctions are measured. Unmeasured ones leave cliques in the reduced Y.
NETWORKS = {
    "random overhead, 5": (lambda: random_feeder(5, 1), False),
    "pandapower open ring": (lambda: behind_transformer(library.simple_mv_open_ring_net()), False),
    "CIGRE MV": (lambda: load_network("cigre_mv"), False),
    "CIGRE MV meshed": (lambda: load_network("cigre_mv_meshed"), True),
    "CIGRE LV residential": (lambda: behind_transformer(library.create_cigre_network_lv()), False),
    "Kerber rural overhead": (lambda: behind_transformer(library.create_kerber_landnetz_freileitung_1()), False),
    "Kerber rural cable": (lambda: behind_transformer(library.create_kerber_landnetz_kabel_1()), True),
    "IEEE 33": (lambda: load_network("ieee33"), False),
    "random LV, 40": (lambda: random_feeder(40, 2, "lv"), False),
    "random meshed cable, 45": (lambda: random_feeder(45, 3, "cable", loops=4, junctions=0.2), True),
    "random overhead, 56": (lambda: random_feeder(56, 4), False),
    "random cable, Kron-reduced": (lambda: random_feeder(70, 5, "cable", junctions=0.4), False),
    "Oberrhein MV": (lambda: behind_transformer(library.mv_oberrhein(), 142), False),
}


@cache
def grid(name):
    return to_grid(NETWORKS[name][0]())

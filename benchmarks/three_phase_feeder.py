"""Random four-wire feeders of the size of IEEE 123, as OpenDSS scripts."""

import numpy as np

_HEAD = """Clear
New Circuit.random bus1=n0 basekv=4.16 pu=1 r1=0 x1=0.0001 r0=0 x0=0.0001
New Linecode.3 nphases=3 units=km rmatrix=[0.28 | 0.10 0.29 | 0.09 0.10 0.29]
~ xmatrix=[0.67 | 0.31 0.65 | 0.24 0.26 0.66] cmatrix=[9 | -3 9 | -1 -2 9]
New Linecode.2 nphases=2 units=km rmatrix=[0.28 | 0.10 0.29] xmatrix=[0.67 | 0.24 0.66] cmatrix=[8 | -2 8]
New Linecode.1 nphases=1 units=km rmatrix=[0.83] xmatrix=[0.84] cmatrix=[7]"""
TRUNK, LATERALS = 73, 59  # buses of three phases and of one, which make 278 nodes


def script(seed, regulators=4):
    """A regulator at the head and more along the trunk, five switches, four banks and 88 loads."""
    rng, lines, phases = np.random.default_rng([seed, 13]), [_HEAD], ["1.2.3"] * TRUNK
    special = rng.choice(np.arange(6, TRUNK - 8, 3), regulators + 4, replace=False)
    regulated, switched = {1, *special[: regulators - 1]}, set(special[regulators - 1 :])
    for bus in range(1, TRUNK + LATERALS):
        # The trunk runs on behind a regulator, and otherwise branches now and then.
        branches = rng.random() < 0.25 and bus - 1 not in regulated and bus not in regulated
        near = int(rng.integers(2, bus)) if bus > 3 and (branches or (bus >= TRUNK and rng.random() < 0.5)) else bus - 1
        if bus >= TRUNK:
            phases.append(rng.choice(phases[near].split(".")))
        ends, count = f"bus1=n{near}.{phases[bus]} bus2=n{bus}.{phases[bus]}", phases[bus].count(".") + 1
        if bus in regulated:
            for p in "123":
                lines += [
                    f"New Transformer.r{bus}_{p} phases=1 buses=[n{near}.{p} n{bus}.{p}]",
                    "~ kvs=[2.402 2.402] kvas=[2000 2000] xhl=0.01 %loadloss=0.001",
                    f"New RegControl.r{bus}_{p} transformer=r{bus}_{p} winding=2 vreg=123 band=2 ptratio=20 ctprim=400",
                    "~ r=0.6 x=1.3",
                ]
        elif bus in switched:
            lines.append(f"New Line.l{bus} {ends} switch=yes r1=1e-3 r0=1e-3 x1=0 x0=0 c1=0 c0=0")
        else:
            lines.append(f"New Line.l{bus} {ends} linecode={count} length={rng.uniform(0.05, 0.16):.3f} units=km")
    free = [bus for bus in range(2, TRUNK + LATERALS) if bus not in regulated]
    for bus in rng.choice(free, 88, replace=False):
        kw, own = rng.choice([20, 40, 40, 60]), rng.permutation(phases[bus].split("."))
        across = f"{own[0]}.{own[1]} conn=delta kv=4.16" if len(own) > 1 and rng.random() < 0.15 else f"{own[0]} kv=2.4"
        lines.append(
            f"New Load.s{bus} phases=1 bus1=n{bus}.{across} kw={kw} kvar={kw / 2} model={rng.choice([1, 2, 5])}"
        )
    lines += [
        f"New Capacitor.c{bus} bus1=n{bus} kv=4.16 kvar=150" for bus in rng.choice(range(10, TRUNK), 4, replace=False)
    ]
    return "\n".join([*lines, "Set VoltageBases=[4.16]", "CalcVoltageBases", ""])

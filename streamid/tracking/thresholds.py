"""Every number that the tracker decides by, with its unit and what it follows from.

A *cost* is a negative log-likelihood. A complex residual of one standard deviation adds 1 to it, and chance gives a
cost above c in one direction with the probability exp(−c).
"""

from scipy.special import gammainccinv

# Detection. An alarm only starts the isolation, which allows for more than these tests do.
ALARM = 25  # cost in one direction: a false alarm once in 7e10 Gaussian tries, and a few times a day outdoors
FALSE_ALARM = 1e-9  # the probability of one by the cost of a whole tuple
LAG = 32  # tuples over which a slow drift of a clock is measured, and for which they wait to join the moments
DRIFT_EVERY = 4  # windows between two such measurements
RATIO_EVERY = 8  # windows between two searches of those tuples for a small error of ratio
FAINT_ALARM = 18  # cost at which such an error gets the full test: at most a few times a day outdoors
SLOWEST_DRIFT = 3e-4  # radians in that time, or 1 µs. A healthy clock stays within a tenth of it.
DEAD = 0.2  # of a voltage's usual size

# What is normal.
SWING = 0.1  # of an impedance: ±25 K. A change below this is no event.
DROP_SHARE = SWING / 4  # of a change of the drops: the standard deviation that the quick tests allow for temperature
SHUNT_SHARE = 0.05  # the same of a change of the shunts' currents, for a capacitor
HEATING = 0.002  # of an impedance in a minute at its usual load: half a kelvin
SATURATION = 0.003  # of a current transformer's gain, between light and heavy load
TAP_MOVE = 0.003  # of the current through a regulator: a tenth of what five steps at once do to it
SENSOR_DRIFT = 1e-4  # of a voltage's gain in an hour or more
UNSEEN = 20  # cost: a line or junction that is worth less than this may be missing from a fit
HEAVY_TAILS = 1.5  # times the χ² limit, up to which a hypothesis fits
BUSY = 3  # times its mean over a day: the variance of the changes of unmetered load in a busy hour
LOAD_STEP = 0.2  # of the feeder's load: the standard deviation of the largest steps of unmetered load

# Isolation. A price is the negative log of a hypothesis's odds against a normal tuple.
PRICES = {
    "capacitor": 10,  # twice a day
    "return": 14,  # of a line or a sensor to what it was before
    "switching": 20,
    "reconfiguration": 30,  # between few meters. It costs all that was learned.
    "regulator": 30,  # that is not in the configuration
    "impedance": 22,
    "ratio": 22,
    "clock": 22,
    "erratic": 26,
}
MARGIN = 8  # cost by which the best hypothesis must beat those that blame something else: odds of 3,000 to 1
MOST_FITTED = 48  # hypotheses for one decision, which bounds its time
TRIES = 2  # hypotheses of a kind that are fitted although a harmless cause fits far better
ISOLATE_AT = frozenset({2, 3, 4, 6, 8, 12, 16, 24, 32, 48})  # suspect tuples; spaced so as to bound the work
PATIENCE = max(ISOLATE_AT)  # suspect tuples, after which the best hypothesis is taken: within an hour
FAULT_PROOF = 3  # suspect tuples before a sensor is blamed, since two spikes in a row do happen
ERRATIC_PROOF = 8  # the same for an erratic one, so that the later half of them is free of a spike at the start
UNMETERED_PROOF = 32  # the same for any cause beside unmetered load: they show how large its steps are at this hour

# Between few meters, a change whose jump looked like a load's step shows in a fit of the recent tuples.
RECENT_DECAY = 0.5 ** (1 / 360)  # at each tuple: a half-life of six hours
RECENT_EVERY = 180  # tuples between two such fits
PASSES_METER = 0.5  # of a current's changes. If a through meter sees less, the current takes another path.
RECENT_MISFIT = 8  # times what noise gives. On quiet feeders it stays below 3.
RECENT_PROOF = 720  # tuples within which they show most changes, and for which a new ratio keeps the status from `ok`

# Channels.
SILENT_WINDOWS, SILENT_FRAMES = 2, 8  # that a channel must both have missed to be silent
PHASE_ANGLE = 0.4  # radians, within which a voltage is on a phase. Lines turn it by far less, and a label by 2.1.
RECOVERY_PROOF = 6  # tuples that a faulty channel must fit again
STEADY = 0.6  # of the drift that raises an alarm, below which a clock stands still. The gap keeps it from flapping.
LONGEST_HOLD = 120  # windows for which a channel is excluded before the model is doubted too
CORRECTION_PROOF = 30  # tuples for which a new correction keeps the status from `ok`

# Signs. These are log odds against a current's sign. Those of a right current seldom pass 6.
SIGN_PROOF = ALARM  # at which it is turned
SIGN_DOUBT = 12  # at which the first fit waits, and the status is not `ok`

# Fitting.
FEWEST_SCREENED = 40  # tuples. Among fewer, a large step of load is often further from the rest than a spike must be.
LONGEST_WAIT = 10_080  # tuples between scheduled fits: a week of minutes


def chi_square_limit(count: float) -> float:
    """What chance does not exceed as the cost of `count` complex residuals."""
    return float(gammainccinv(max(count, 1), FALSE_ALARM))


def first_fit(nodes: int) -> int:
    """The tuples that the first fit waits for. With fewer than `nodes`, any network fits."""
    return 3 * nodes // 2 + 10


def first_verdict(nodes: int) -> int:
    """The tuples from which a fit that fails is blamed on the data or the settings, and not on their being few."""
    return max(2 * first_fit(nodes), FEWEST_SCREENED)


def growth(nodes: int) -> int:
    """The tuples until the next scheduled fit, as a multiple of those so far. A fit's time goes with nodes³."""
    return 1 if nodes < 200 else 3


def screening_batch(nodes: int) -> int:
    """The tuples that are screened against each other while there is no model: more than there are channels."""
    return max(300, 3 * nodes + 40)

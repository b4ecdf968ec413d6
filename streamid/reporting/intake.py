"""What a result says of input that is not used: names that match no bus, and messages that are dropped."""

from collections.abc import Iterator, Sequence

from streamid.errors import listed, quoted
from streamid.formats.drops import Drop
from streamid.reporting.meters import Finding
from streamid.tracking.feeder import HELD_UP_WINDOWS, View


def of_the_input(view: View) -> Iterator[Finding]:
    progress, unknown, recorded = view.progress, view.unknown_channels, view.recorded_channels
    is_held_up = progress.t_end is not None and (progress.windows_without_tuple >= HELD_UP_WINDOWS or not view.windows)
    if absent := _absent(view) if unknown and (is_held_up or not progress.messages or view.lost) else []:
        yield (
            "collecting" if is_held_up or not view.windows else "ok",
            f"the buses' channels {_names(absent)} do not arrive, and no bus uses these, which do:"
            f" {_names(unknown)}. Correct the names in the configuration, or let `streamid init` draft them",
        )
    elif 2 * len(unknown) > len(recorded) > 0:
        yield (
            "ok",
            f"{len(unknown)} of the recording's {len(recorded)} channels are not in the configuration, and were not"
            f" used: {_names(unknown)}. `streamid init` drafts one with all of them",
        )
    if progress.t_end is None:
        worst = [progress.drops.describe(reason) for reason, _ in progress.drops.counts.most_common(2)]
        yield "collecting", "no window has closed yet" + "".join(f"; dropped {text}" for text in worst)
    elif view.lost:
        worst = [progress.drops.describe(reason, count) for reason, count in view.lost.most_common(2)]
        advice = ". If the feed has started again at an earlier time, wait until it passes the end of this result, or"
        advice += " use `streamid state reset`"
        is_late = view.lost.most_common(1)[0][0] == Drop.LATE
        yield (
            "ok",
            f"the latest messages were dropped, so nothing new is learned: {'; '.join(worst)}" + advice * is_late,
        )
    if is_held_up:
        share = progress.completeness
        if share.min() < 1:
            cause = f"{view.setup.channels[share.argmin()]} was in {share.min():.0%} of the last one's frames"
        else:
            cause = "the feeder has no voltage"
        yield "collecting", f"the last {progress.windows_without_tuple:,} windows could not be used: {cause}"


def _absent(view: View) -> list[str]:
    """The channels that the last window lacked altogether, or all of them if no message is of use."""
    choices, shares = view.setup.mapping.choices, view.progress.completeness
    if view.lost:
        shares = shares * (view.lost.most_common(1)[0][0] != Drop.UNKNOWN_CHANNEL)
    return list(
        dict.fromkeys(name for each, share in zip(choices, shares, strict=True) if not share for name in each[0])
    )


def _names(channels: Sequence[str]) -> str:
    return listed(map(quoted, channels))

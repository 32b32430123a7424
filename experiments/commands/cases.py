"""The commands that make case files: `case` and `import`."""

import contextlib
import re
import sys
import textwrap
from pathlib import Path
from typing import Annotated

import typer

from experiments.commands.options import Force
from experiments.commands.outputs import CASE, Outputs
from experiments.terminal import Table, progress, say, show
from restore_env import Case, InputError, Relay, Storage, bundled_cases, import_case, load_case
from restore_env.files import bundled_text, case_text, naming


def _table(cases: list[Case]) -> Table:
    header = ["case", "buses", "lines", "blocks", "load MW", "units", "capacity MW", "batteries", "max steps"]
    rows = []
    for item in cases:
        load_mw, most_mw = sum(x.mw for x in item.loads), sum(x.max_mw for x in item.generators)
        sizes = len(item.buses), len(item.lines), len(item.loads), load_mw, len(item.generators), most_mw
        rows.append([item.name, *(f"{round(size, 2):.10g}" for size in (*sizes, len(item.storage), item.max_steps))])
    return Table(header, rows)


def case(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="Leave it out to list the cases.")] = None,
    out: Annotated[Path | None, typer.Option(help="The TOML file to write.  [default: print it]")] = None,
    force: Force = False,
) -> None:
    """Write a bundled case, to edit."""
    if name is None and out is not None:
        raise InputError(f"--out needs a case to write. Name one of: {', '.join(bundled_cases())}.")
    if name is None:
        show(_table([load_case(bundled) for bundled in bundled_cases()]))
    elif out is None:
        say(bundled_text(name).rstrip())
    else:
        text, outputs = bundled_text(name), Outputs(force=force)
        outputs.file(out, CASE)
        outputs.write_case(out, text)
        say(f"Wrote {out}")


def _battery(text: str, earlier: list[Storage]) -> Storage:
    bus, *sizes = text.split(":")
    kind = re.sub(r"[\W_]|^grid", "", sizes.pop().lower()) if len(sizes) == 3 else "following"
    with naming(f"--battery {text}"):
        try:
            mw, mwh = map(float, sizes)
            level = ("following", "forming", "blackstart").index(kind)
        except ValueError:
            raise InputError(
                "write it as BUS:MW:MWH, such as 5:10:50, and add :forming or :black-start for one that is."
            ) from None
        twins = sum(battery.bus == bus.strip() for battery in earlier)
        name = f"S{bus.strip()}" + f"-{twins + 1}" * bool(twins)
        made = Storage(name=name, bus=bus, max_mw=mw, capacity_mwh=mwh, initial_mwh=mwh / 2, time_constant_s=1.0)
        return made.replace(grid_forming=level > 0, black_start=level > 1)


def _neighbour(text: str) -> tuple[str, float, float]:
    bus, *figures = text.split(":")
    try:
        mw, minutes = map(float, figures)
    except ValueError:
        raise InputError(f"--neighbour {text}: write it as BUS:MW:MINUTES, such as 5:100:30.") from None
    return bus, mw, minutes


def _band(text: str) -> tuple[float, float]:
    try:
        low, high = map(float, text.split(":"))
    except ValueError:
        raise InputError(f"--band {text}: write it as LOW:HIGH in pu, such as 0.95:1.05.") from None
    return low, high


def _relay(text: str) -> Relay:
    hz, _, share = text.replace("−", "-").strip().partition(":")
    with naming(f"--relay {text}"):
        try:
            figures = float(hz), float(share.removesuffix("%")) / (100 if share.endswith("%") else 1)
        except ValueError:
            raise InputError("write it as HZ:SHARE, such as -1.2:0.1 or -1.2:10%.") from None
        return Relay(hz=figures[0], share=figures[1])


_GRIDS = (
    "MATPOWER .m or .mat, PSS/E .raw (30 to 36), pandapower .json, a CGMES .zip or folder, or a PyPSA .nc or folder."
)


def import_grid(
    grid: Annotated[Path, typer.Argument(metavar="GRID", help=_GRIDS)],
    out: Annotated[Path, typer.Option(help="The case file to write.")],
    dyr: Annotated[Path | None, typer.Option(help="PSS/E dynamics: inertia and governors.")] = None,
    units: Annotated[Path | None, typer.Option(help="A CSV or xlsx table of start-up figures.")] = None,
    black_start: Annotated[
        list[str] | None, typer.Option(help="A unit's name or bus. Repeatable.  [default: a large hydro or gas unit]")
    ] = None,
    islands: Annotated[int | None, typer.Option(help="Black-start units to spread over the grid.")] = None,
    operators: Annotated[int, typer.Option(help="Elements of each kind that a step may switch.")] = 1,
    block_mw: Annotated[float | None, typer.Option(help="Equal blocks of at most this.  [default: graded]")] = None,
    blocks_for: Annotated[
        str | None, typer.Option(metavar="UNIT", help="Grade blocks for this source.  [default: the usual black start]")
    ] = None,
    battery: Annotated[
        list[str] | None,
        typer.Option(metavar="BUS:MW:MWH[:KIND]", help="Add a battery; KIND is forming or black-start. Repeatable."),
    ] = None,
    neighbour: Annotated[
        list[str] | None, typer.Option(metavar="BUS:MW:MINUTES", help="Add a system to restore from. Repeatable.")
    ] = None,
    profiles: Annotated[Path | None, typer.Option(help="A table of what wind and solar plants have available.")] = None,
    critical_loads: Annotated[Path | None, typer.Option(help="A table of loads with weights and deadlines.")] = None,
    strength_ratio: Annotated[
        float, typer.Option(help="MVA of machines and forming batteries per MVA of plants.")
    ] = 0.0,
    frequency_hz: Annotated[
        float | None, typer.Option(help="[default: the file's; else 60, or 50 for CGMES and PyPSA]")
    ] = None,
    nadir_limit_hz: Annotated[float, typer.Option(help="The deviation allowed.")] = -1.0,
    paper_model: Annotated[
        bool,
        typer.Option(
            "--paper-model", help="No voltage, angle limit, delay, cold load, cranking stages or waiting, unless asked."
        ),
    ] = False,
    voltage: Annotated[
        bool | None, typer.Option(help="Hold a voltage band and the ratings on an AC power flow.  [default: on]")
    ] = None,
    band: Annotated[
        str | None,
        typer.Option(metavar="LOW:HIGH", help="In pu.  [default: 0.9:1.1, or the file's narrower emergency limits]"),
    ] = None,
    max_angle_deg: Annotated[
        float | None, typer.Option(help="A loop or tie closes across at most this; 180 is no limit.  [default: 30]")
    ] = None,
    emergency_ratings: Annotated[
        bool, typer.Option("--emergency-ratings", help="Take the highest of rates A, B and C.")
    ] = False,
    reference_delay_s: Annotated[
        float | None, typer.Option(help="Governor references move this long after a step.  [default: 20]")
    ] = None,
    cranking_share: Annotated[
        float | None, typer.Option(help="Cranking power as a share of Pmax.  [default: 0.03]")
    ] = None,
    cranking_stages: Annotated[
        int | None, typer.Option(help="Parts in which it comes on.  [default: as many as it takes]")
    ] = None,
    units_may_wait: Annotated[
        bool | None, typer.Option(help="A start-up stands still while it has too little load.  [default: on]")
    ] = None,
    nameplate_plants: Annotated[
        bool, typer.Option("--nameplate-plants", help="Plants with no profile give Pmax, not the file's output.")
    ] = False,
    cold_factor: Annotated[
        float | None, typer.Option(help="Blocks first draw this many times their size.  [default: 1.5]")
    ] = None,
    cold_minutes: Annotated[float, typer.Option(help="The time constant of that draw's decay.")] = 30.0,
    hot_until_minutes: Annotated[float | None, typer.Option(help="Steam units started later are cold.")] = None,
    cold_cranking_minutes: Annotated[float | None, typer.Option(help="How long a cold steam unit cranks.")] = None,
    start_failure: Annotated[float, typer.Option(help="The chance that a unit's start fails.")] = 0.0,
    trips_per_hour: Annotated[float, typer.Option(help="How often an online unit trips.")] = 0.0,
    relay: Annotated[
        list[str] | None,
        typer.Option(metavar="HZ:SHARE", help="Add a load-shedding stage, such as -1.2:0.1. Repeatable."),
    ] = None,
    relay_delay_s: Annotated[float, typer.Option(help="A stage sheds this long after its level is reached.")] = 0.2,
    blackout_hz: Annotated[float, typer.Option(help="An island whose frequency is further off goes dark.")] = 2.5,
    restart_minutes: Annotated[float, typer.Option(help="A black-start source is live again after this.")] = 30.0,
    force: Force = False,
) -> None:
    """Make a case from a power-flow file."""
    outputs = Outputs(grid, dyr, units, profiles, critical_loads, force=force)
    outputs.file(out, CASE)
    storage: list[Storage] = []
    for text in battery or ():
        storage.append(_battery(text, storage))
    with progress(f"importing {grid.name}") if sys.stderr.isatty() else contextlib.nullcontext():
        imported = import_case(
            grid,
            dyr=dyr,
            units=units,
            black_start=black_start,
            islands=islands,
            operators=operators,
            block_mw=block_mw,
            blocks_for=blocks_for,
            storage=storage,
            neighbours=[_neighbour(text) for text in neighbour or ()],
            profiles=profiles,
            critical_loads=critical_loads,
            strength_ratio=strength_ratio,
            frequency_hz=frequency_hz,
            nadir_limit_hz=nadir_limit_hz,
            paper_model=paper_model,
            voltage=voltage,
            band=None if band is None else _band(band),
            max_angle_deg=... if max_angle_deg is None else max_angle_deg,
            cranking_share=cranking_share,
            cranking_stages=cranking_stages,
            units_may_wait=units_may_wait,
            nameplate_plants=nameplate_plants,
            emergency_ratings=emergency_ratings,
            reference_delay_s=reference_delay_s,
            cold_factor=cold_factor,
            cold_minutes=cold_minutes,
            hot_until_minutes=hot_until_minutes,
            cold_cranking_minutes=cold_cranking_minutes,
            start_failure=start_failure,
            trips_per_hour=trips_per_hour,
            relays=[_relay(text) for text in relay or ()],
            relay_delay_s=relay_delay_s,
            blackout_hz=blackout_hz,
            restart_minutes=restart_minutes,
        )
    notes = [*imported.notes, *["Added batteries are half full and lossless, with a lag of 1 s."] * bool(storage)]
    notes += ["Those that form have a droop of 2% and 1 s of inertia."] * any(x.grid_forming for x in storage)
    comments = [textwrap.fill(note, 116, subsequent_indent="  ", break_on_hyphens=False) for note in notes]
    outputs.write_case(out, case_text(imported.case, comments))
    for note in notes:
        say("- " + re.sub(r"(\]: (?:[^,]+, ){4}).+", r"\1...", note))
    say("")
    show(_table([imported.case]))
    say(f"\nWrote {out}; its comments hold these notes in full.")

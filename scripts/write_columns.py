"""Write `docs/observations.md` from the table of columns: `python scripts/write_columns.py`."""

from pathlib import Path

from restore_env.compiled import VERSIONS, by_kind
from restore_env.envs import COLUMN_MEANINGS

PAGE = Path(__file__).parent.parent / "docs" / "observations.md"
_INTRODUCTION = """\
# The observation's columns

Give [the env](env.md#observation) any of these as `columns`, with the kind before the name, as in `load.size`.
`restore_env.envs.COLUMN_MEANINGS` has them too. Within a kind of row, each version has its columns in the order below.

The columns that only v0 has are scaled by the unvaried case. Its **largest block** is the most MW of any block or of
any unit's cranking. The other columns are ratios that mean the same on any grid, and use these words:

| word | meaning |
|---|---|
| secure step | the largest disturbance that an island's machines take, by simulation |
| allowance | that, with what its batteries can step up |
| headroom | what its ramps and capacity let it add in this step |
| load rate | a rough MW per step that it can pick up |
| spare capacity | what its online units have beyond its draw |
| room | the load that a bus could add before a rating binds, by DC flows from the best-placed source |
| rank | a share of the best candidate's value |

A dead bus counts with its nearest island. Under a forecast, a block that is still off counts at the top of its bound.
The observation depends on the state alone. That of v2 holds all of the state, given the case's constants.
"""


def page_text() -> str:
    parts, versions = [_INTRODUCTION], [by_kind(row.columns) for row in VERSIONS]
    for kind, names in by_kind(tuple(COLUMN_MEANINGS)).items():
        in_order = dict.fromkeys([*versions[-1][kind], *names])
        parts.append(f"## `{kind}`\n\n| column | in | meaning |\n|---|---|---|")
        for name in in_order:
            having = ", ".join(f"v{at}" for at, own in enumerate(versions) if name in own[kind])
            parts.append(f"| `{name}` | {having} | {COLUMN_MEANINGS[f'{kind}.{name}']} |")
        parts.append("")
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page_text(), "utf-8")

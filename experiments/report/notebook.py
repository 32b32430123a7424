"""How a plan shows itself in a notebook. `restore_env` imports nothing from here, and finds it by an entry point."""

import html

from experiments.report.canvas import page_text
from experiments.report.plans import held_back, replay_section
from experiments.results import Result
from experiments.words import remarks, summary_table
from restore_env import Case, Plan

_HEIGHT_PX = 900


def plan_html(case: Case, plan: Plan) -> str:
    """A page in a frame, so that the scripts and styles of several plans and of the notebook stay apart."""
    result = Result(plan.planner, case, plan)
    summary = {"table": summary_table([result]), "notes": remarks(result)}
    page = page_text("", [replay_section([(result, held_back(result))]) | {"heading": ""} | summary])
    style = f"width: 100%; height: {_HEIGHT_PX}px; border: 0"
    return f'<iframe title="Replay" sandbox="allow-scripts" style="{style}" srcdoc="{html.escape(page)}"></iframe>'

"""The summary that a run shows of itself in a notebook."""

from html import escape

from rain.baselines.constant import BASELINES
from rain.reports.html import data_url
from rain.reports.summary import summary
from rain.runs.folder import CURVE, RunFolder
from rain.runs.stored_skill import gain_of
from rain.runs.stored_verification import verification_of
from rain.support.errors import RainError


def _returns(run: RunFolder) -> str:
    if not (run.path / BASELINES).exists():
        return f"<p>It stopped at step {run.history.steps:,}. rain.resume carries on.</p>"
    text = summary(run, run.history.final_returns, run.baselines, gain_of(run, may_measure=False))
    return f'<pre style="white-space: pre-wrap">{escape(text)}</pre>'


def _learning_curve(run: RunFolder) -> str:
    if not (run.path / CURVE).exists():
        return ""
    return f'<img alt="The learning curve" width="640" src="{data_url(run.path / CURVE)}">'


def _verdict(run: RunFolder) -> str:
    verification = verification_of(run, may_play=False)
    if verification is None:
        return "<p>Not verified yet, so perhaps unfit for a climate model.</p>"
    items = "".join(f"<li>{escape(sentence)}</li>" for sentence in verification.overall.sentences)
    return f"<p>Verification: {escape(verification.headline)}.</p><ul>{items}</ul>"


def summary_html(run: RunFolder) -> str:
    """Return HTML made from the run's files. The model is run only to see that they still hold."""
    try:
        body = _returns(run) + _learning_curve(run) + _verdict(run)
    except RainError as error:
        body = f"<p>{escape(str(error))}</p>"
    return f"<div><p><b>Run in {escape(str(run.path))}</b></p>{body}</div>"

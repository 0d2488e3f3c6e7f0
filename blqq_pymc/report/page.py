"""The whole page, section by section."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from blqq_pymc import plots
from blqq_pymc.errors import InputError, counted, gathered_warnings
from blqq_pymc.plots.chains import chosen_parameters
from blqq_pymc.report.check_sections import WITHOUT_ROWS, check_parts
from blqq_pymc.report.drawing import default_style
from blqq_pymc.report.findings import findings, heading
from blqq_pymc.report.rendering import render
from blqq_pymc.report.sections import Section, embedded
from blqq_pymc.report.tables import effect_tables, settings_table, summary_table, versions_table
from blqq_pymc.system.threads import single_threaded_blas

if TYPE_CHECKING:
    from blqq_pymc.result import Fit

EFFECT_ROWS = 2000
EFFECT_CELLS = 20_000_000  # rows times draws times terms
EFFECT_DRAWS = (500, 4000)  # the least and the most
MOST_EFFECT_PREDICTORS = 100  # the work grows with the square of their number


def page_html(fit: Fit) -> str:
    # The user's own style need not suit this page, and small products are quicker on one thread.
    with default_style(), single_threaded_blas():
        verdicts, checks = check_parts(fit)
        sections = [_effects(fit), _forest(fit), *_chains(fit), *checks]
    sections += [
        Section("summary", "Summary", [], tables=[summary_table(fit)]),
        Section("settings", "Settings", [], tables=[settings_table(fit), versions_table(fit)]),
    ]
    return render(
        "page.html",
        heading=heading(fit),
        warnings=fit.warnings,
        findings=findings(fit) + verdicts,
        sections=sections,
    )


def _effects(fit: Fit) -> Section:
    spec, section = fit._spec, Section("effects", "Effects", [])
    if not spec.predictors:
        return section._replace(paragraphs=["The formulas have no predictors, so there are no effects."])
    if fit._rows is None:
        return section._replace(paragraphs=[WITHOUT_ROWS.format("fit.effects")])
    if len(spec.predictors) > MOST_EFFECT_PREDICTORS:
        reason = f"Omitted for speed, as there are {len(spec.predictors):,} predictors. Use fit.effects()."
        return section._replace(paragraphs=[reason])
    cells = min(spec.counts.used, EFFECT_ROWS) * len(spec.binary.encoding.names)
    draws = int(np.clip(EFFECT_CELLS // cells, *EFFECT_DRAWS))
    try:
        with gathered_warnings(quiet=True) as cautions:
            effects = fit.effects(draws=draws, max_rows=EFFECT_ROWS, progressbar=False)
    except InputError as error:
        return section._replace(paragraphs=[f"Omitted. {error}"])
    over = "the sample's rows" if spec.sampling_rates is None else "rows weighted to stand for the population"
    paragraphs = [
        f"How each outcome changes with one predictor, the others held still, averaged over {over}. "
        "Effects whose 95% interval excludes zero are in bold. They are associations, and need not be causal."
    ]
    paragraphs += cautions
    shortcuts = []
    if effects.attrs["rows"] < spec.counts.used:
        shortcuts.append(f"a random {effects.attrs['rows']:,} of the {spec.counts.used:,} rows")
    if draws < (made := int(np.prod(fit._posterior.shape))):
        shortcuts.append(f"{draws:,} of the {made:,} draws")
    if shortcuts:
        paragraphs.append(f"For speed, this page uses {' and '.join(shortcuts)}; fit.effects() uses all.")
    return section._replace(paragraphs=paragraphs, tables=effect_tables(fit, effects))


def _forest(fit: Fit) -> Section:
    guide = (
        "Each coefficient's mean and 95% interval; those filled in blue are selected. "
        "The numbers at the right are in the data's own units."
    )
    return Section("forest", "Coefficients", [guide], embedded(plots.forest(fit), "Forest plot"))


def _chains(fit: Fit) -> list[Section]:
    shown, total = len(chosen_parameters(fit)), len(fit._mixing)
    trace = ["Chains that have mixed overlap, and do not drift."]
    if shown < total:
        trace.append(
            f"This plot and the next two show {shown} of {counted(total, 'parameter')}: "
            f"{'sigma, rho' if fit._spec.options.joint else 'sigma'} and those that mixed worst."
        )
    rank = ["Where chains agree, each one's ranks are spread evenly."]
    if fit._posterior.shape[0] == 1:
        rank = ["A single chain's ranks are always even, so this plot says nothing without more chains."]
    lags = ["The sooner the correlation falls to zero, the more each draw is worth."]
    return [
        Section("trace", "Trace", trace, embedded(plots.trace(fit), "Trace plots")),
        Section("rank", "Rank", rank, embedded(plots.rank(fit), "Rank plots")),
        Section(
            "lags", "Autocorrelation", lags, embedded(plots.autocorrelation(fit), "Autocorrelation plots")
        ),
    ]

"""A study's equations with their operator, as LaTeX and as a picture of that."""

from matplotlib.figure import Figure

from fitting._reports.latex import formula, symbol
from fitting._reports.wording import DISTRIBUTION_NAMES
from fitting._studies.study import Study
from fracjax.models import Model

_OPERATORS = {
    "caputo": "C",
    "atangana_baleanu": "ABC",
    "caputo_fabrizio": "CF",
    "prabhakar": "P",
    "distributed_order": "DO",
    "multi_term": "MT",
    "variable_order": "S",
}
# Of LaTeX source, which is a fair guide to a line's width.
_LONGEST_LINE = 110
_LINE_INCHES = 0.5


def equations(study: Study) -> list[tuple[str, str]]:
    """Each line's two sides. One that runs on from the line before has no left side."""
    model, lines = study.model, []
    flows, expressions = model.arguments["flows"], model.expressions
    ends = {end for flow in flows.values() for end in (flow.source, flow.target)}
    for state in [
        *model.compartments,
        *(x for x in model.states if x in ends - {*model.compartments}),
    ]:
        terms = [
            (
                sign,
                symbol(name)
                if (rate := expressions[name]) is None
                else formula(rate, model.compartmental),
            )
            for sign, end in (("+", "target"), ("-", "source"))
            for name, flow in flows.items()
            if getattr(flow, end) == state
        ]
        # A flow between single groups adds to what their compartment's line says.
        own = state in model.compartments
        left, right = f"{_operator(study, state)} {symbol(state)}", "=" if own else r"= \ldots"
        for place, (sign, term) in enumerate(terms or [("+", "0")]):
            if place and len(right) + len(term) > _LONGEST_LINE:
                lines.append((left, right))
                left, right = "", r"\quad"
            right += f" {term}" if own and not place and sign == "+" else f" {sign} {term}"
        lines.append((left, right))
    return lines + [line for name in model.dwells for line in _dwell_lines(model, name)]


def _dwell_lines(model: Model, name: str) -> list[tuple[str, str]]:
    """A dwell flow's rate as a convolution, and its density."""
    flows, numbers = model.arguments["flows"], model.dwells[name]
    flow, share, density = flows[name], numbers.pop("share"), f"g_{{{symbol(name)}}}"
    source = f"_{{{symbol(flow.source)}}}"
    factors = [formula(share, True)] * (flow.share is not None) + [rf"{density}(t - \tau)"]
    dwelling = model.dwelling
    firsts = model.groups.names(flow.source) if flow.source in model.compartments else [flow.source]
    if dwelling and {model.states[place] for place in dwelling.contested} & {*firsts}:
        factors.append(rf"e^{{H{source}(\tau) - H{source}(t)}}")
    integrand = r"\,".join(factors)
    given = r",\ ".join(f"{symbol(key)} = {formula(x, False)}" for key, x in numbers.items())
    kind = DISTRIBUTION_NAMES[flow.dwell.distribution].replace("-", "")
    return [
        (symbol(name), rf"= \int_0^t {integrand}\,dA{source}(\tau)"),
        (density, rf"= \mathrm{{{kind}}}\left({given}\right)"),
    ]


def _operator(study: Study, state: str) -> str:
    if study.model.dwells:
        return r"\frac{d}{dt}"
    order = {
        "distributed_order": r"w(\alpha)",
        "multi_term": r"\alpha_1, \ldots",
        "variable_order": r"\alpha(t)",
    }
    letter = "a" if "alpha" in study.model.parameters else r"\alpha"
    above = order.get(study.operator, r"\alpha").replace(r"\alpha", letter)
    above += f"_{{{symbol(state)}}}" * (f"order_{state}" in study.parameters)
    kind = _OPERATORS[study.operator]
    if "operator_dimension" in study.parameters:
        kind, above = f"FF{kind}", f"{above}, b"
    return rf"{{}}^{{\mathrm{{{kind}}}}}D_t^{{{above}}}"


def equations_latex(study: Study) -> str:
    """For amsmath."""
    body = " \\\\\n".join(f"{left} &{right}" for left, right in equations(study))
    return f"\\begin{{align*}}\n{body}\n\\end{{align*}}\n"


def equations_figure(study: Study) -> Figure:
    lines = equations(study)
    figure = Figure(figsize=(6, _LINE_INCHES * len(lines)))
    for place, (left, right) in enumerate(lines):
        height = 1 - (place + 0.6) / len(lines)
        if left:
            figure.text(0.2, height, f"${left}$", ha="right", fontsize=13, math_fontfamily="cm")
        figure.text(0.2, height, f"${right}$", fontsize=13, math_fontfamily="cm")
    return figure

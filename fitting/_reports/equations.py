"""A study's equations with their operator, as LaTeX and as a picture of that."""

from matplotlib.figure import Figure

from fitting._reports.latex import formula, symbol
from fitting._studies.study import Study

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
    return lines


def _operator(study: Study, state: str) -> str:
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

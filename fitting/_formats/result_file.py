"""`result.json`: a whole fit, with its study and data, as strict JSON."""

import dataclasses
import json
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fitting._base.errors import InputError
from fitting._formats.codec import DamageError, decode, encode
from fitting._formats.migration import migrated
from fitting._inference.result import FitResult, Noise
from fitting._prediction.effects import WINDOWS, noisy_flows
from fitting._studies.resolution import resolve
from fracjax.models import Model, quoted

FORMAT = 3
FILE_NAME = "result.json"
MAX_BYTES = 2**30
_SEE_ALSO = ("format", "rmse", "files")


class ResultFileError(InputError):
    """A saved result that cannot be read: missing, damaged or of a newer format."""


def result_text(result: FitResult, files: Sequence[str] = ()) -> str:
    """The content of `result.json`. `files` are those saved with it."""
    fields = encode(result)
    first = ("converged", "log_likelihood", "aic")
    document = {"format": FORMAT} | {key: fields.pop(key) for key in first}
    document["rmse"] = encode(result.rmse)
    # The bulk goes last, so that the file's first screen shows the estimates.
    bulk = {key: fields.pop(key) for key in ("streams", "memory_test", "draws", "study")}
    return _laid_out(document | fields | {"files": list(files)} | bulk) + "\n"


def _laid_out(value: Any, indent: str = "") -> str:
    """JSON with a line for each key, and each list of plain values on one line."""
    inner = indent + "  "
    if value and isinstance(value, dict):
        lines = [
            f"{inner}{json.dumps(key)}: {_laid_out(item, inner)}" for key, item in value.items()
        ]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if value and isinstance(value, list) and isinstance(value[0], dict | list):
        return "[\n" + ",\n".join(inner + _laid_out(v, inner) for v in value) + f"\n{indent}]"
    return json.dumps(value, allow_nan=False)


def load_result(path: str | os.PathLike[str], *, model: Model | None = None) -> FitResult:
    """Read a saved fit back whole, with its study and data. Reading runs no code from the file.

    Args:
        path: A folder that `save_result` wrote, or its `result.json`.
        model: The model that was fitted, if a flow's rate is a Python function, which a file
            cannot hold. Without it such a result can be read and drawn, but not solved again.

    Raises:
        ResultFileError: The file is missing, damaged or of a newer format.
    """
    file = Path(path, FILE_NAME) if os.path.isdir(path) else Path(path)
    document = read_document(file)
    try:
        result = decode(FitResult, {k: v for k, v in document.items() if k not in _SEE_ALSO})
        result = migrated(_checked(result, ""), document["format"])
    except (DamageError, RecursionError) as error:
        raise ResultFileError(f"{file} is damaged. {error}") from None
    return result if model is None else _with_model(result, model)


def read_document(file: Path) -> dict[str, Any]:
    """The JSON of a result file, once its format is known to be ours."""
    try:
        if file.stat().st_size > MAX_BYTES or not file.is_file():
            raise ResultFileError(f"{file} is not a result: that is a file of at most 1 GiB.")
        document = json.loads(file.read_bytes())
    except ResultFileError:
        raise
    except OSError as error:
        raise ResultFileError(f"{file} cannot be read: {error.strerror}.") from None
    except (ValueError, RecursionError) as error:
        raise ResultFileError(f"{file} is damaged, or is not JSON: {error}.") from None
    version = document.get("format") if isinstance(document, dict) else None
    if type(version) is not int or version < 1:
        raise ResultFileError(f"{file} is not a fracjax result: it has no valid `format`.")
    if version > FORMAT:
        raise ResultFileError(
            f"{file} is of format {version}, and this fracjax reads up to format {FORMAT}. "
            "Upgrade fracjax to open it."
        )
    return document


def _checked(result: FitResult, key: str) -> FitResult:
    """The result, once its parts are known to agree with each other and with its study."""
    parameters = resolve(result.study).parameters
    fitted = [parameter.name for parameter in parameters if parameter.fitted]
    labels = [observation.label for observation in result.study.observations]
    _check_names(f"{key}parameters", result.parameters, fitted)
    _check_names(f"{key}values", result.values, [parameter.name for parameter in parameters])
    _check_names(f"{key}streams", result.streams, labels)
    estimated = [*fitted, *result.derived]
    _check_names(f"{key}profiles", [*result.profiles, *estimated], estimated)
    if result.draws:
        _check_names(f"{key}draws", result.draws, fitted)
        _check_lengths(f"{key}draws", result.draws.values())
    if (noise := result.noise) is not None:
        _check_noise(f"{key}noise", noise, result)
    for observation in result.study.observations:
        stream, at = result.streams[observation.label], f"{key}streams.{observation.label}"
        _check_lengths(at, [observation.data.times, *vars(stream).values()])
        _check_lengths(f"{at}.curve", vars(stream.curve).values())
    for group in ("profiles", "reproduction", "rates"):
        for name, part in getattr(result, group).items():
            _check_lengths(f"{key}{group}.{name}", vars(part).values())
    shape = (len(fitted), len(fitted))
    if result.correlations.shape != (shape if fitted else (0,)):
        raise DamageError(f"{key}correlations: must have a row and a column for each parameter.")
    test = result.memory_test
    if test is not None:
        test = dataclasses.replace(test, fit=_checked(test.fit, f"{key}memory_test.fit."))
    correlations = result.correlations.reshape(shape)
    return dataclasses.replace(result, correlations=correlations, memory_test=test)


def _check_noise(key: str, noise: Noise, result: FitResult) -> None:
    regions = result.study.regions or [""]
    _check_names(
        f"{key}.errors", [name for name, own in noise.errors.items() if own], result.streams
    )
    _check_names(f"{key}.chance", noise.chance, regions)
    if noise.head_starts:
        _check_names(f"{key}.head_starts", noise.head_starts, regions)
        _check_lengths(f"{key}.head_starts", [*noise.head_starts.values(), *result.draws.values()])
    if noise.reporting:
        _check_names(f"{key}.reporting", noise.reporting, result.streams)
        sizes = [field for own in noise.reporting.values() for field in own.sizes]
        _check_lengths(f"{key}.reporting", [*sizes, *result.draws.values()])
        if not all(((own >= 0) & (own < np.inf)).all() for own in sizes) or any(
            own.share.max(initial=0) > 1
            or own.correlation.max(initial=0) >= 1
            or not (own.knee or 1) > 0
            for own in noise.reporting.values()
        ):
            raise DamageError(f"{key}.reporting: holds a size that errors cannot have.")
    _check_lengths(f"{key}.effects", [*noise.effects.values(), *result.draws.values()])
    _check_names(f"{key}.demographic", [*noise.demographic, *regions], regions)
    shape = (
        len(next(iter(result.draws.values()), ())),
        WINDOWS * len(noisy_flows(result.study.model)),
    )
    if any(own.shape != shape for own in noise.demographic.values()):
        raise DamageError(
            f"{key}.demographic: must have a row for each draw, and a column for each effect."
        )


def _check_names(key: str, found: Iterable[str], wanted: Iterable[str]) -> None:
    if odd := set(found) ^ set(wanted):
        raise DamageError(f"{key}: does not match the study, at {quoted(min(odd))}.")


def _check_lengths(key: str, parts: Iterable[Any]) -> None:
    shapes = {part.shape for part in parts if isinstance(part, np.ndarray)}
    if len(shapes) > 1 or any(len(shape) != 1 for shape in shapes):
        raise DamageError(f"{key}: must hold lists of numbers that are equally long.")


def _with_model(result: FitResult, model: Model) -> FitResult:
    if not isinstance(model, Model):
        raise InputError(f"model: must be a fracjax.models.Model, got {quoted(model)}.")
    given, saved = encode(model), encode(result.study.model)
    if differences := [part for part in saved if given[part] != saved[part]]:
        raise InputError(f"model: differs from the fitted one in its {', '.join(differences)}.")
    test = result.memory_test
    if test is not None:
        test = dataclasses.replace(test, fit=_with_model(test.fit, model))
    study = dataclasses.replace(result.study, model=model)
    return dataclasses.replace(result, study=study, memory_test=test)

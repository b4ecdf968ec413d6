"""The model that a feeder's configuration names."""

from dataclasses import replace
from pathlib import Path

from streamid.config import FeederConfig
from streamid.errors import StreamidError
from streamid.formats.result import Result
from streamid.planning.compare import compare
from streamid.planning.model_file import PlanningModel, planning_model, read_network


def configured_model(name: str, config: FeederConfig) -> PlanningModel | None:
    if config.model is None:
        return None
    try:
        model = planning_model(read_network(Path(config.model)))
        model.find(config.buses)
    except StreamidError as error:
        raise StreamidError(f"feeders.{name}.model: {error}") from None
    return model


def with_differences(result: Result, model: PlanningModel | None) -> Result:
    """Only a result that is `ok` may accuse the model."""
    return replace(result, differences=compare(result, model)) if model and result.status == "ok" else result

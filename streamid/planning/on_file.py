"""The model that a feeder's configuration names."""

from dataclasses import replace
from pathlib import Path

from streamid.config import FeederConfig
from streamid.errors import StreamidError
from streamid.formats.result import Result
from streamid.planning.compare import compare
from streamid.planning.model_file import PlanningModel, planning_model, read_network
from streamid.planning.opendss import read_script
from streamid.planning.three_phase_model import planning_model_of


def read_model(path: Path) -> PlanningModel:
    """An OpenDSS script, or else a pandapower network."""
    return planning_model_of(read_script(path)) if path.suffix.lower() == ".dss" else planning_model(read_network(path))


def configured_model(name: str, config: FeederConfig) -> PlanningModel | None:
    if config.model is None:
        return None
    try:
        model = read_model(Path(config.model))
        model.find(config.buses)
    except StreamidError as error:
        raise StreamidError(f"feeders.{name}.model: {error}") from None
    return model


def with_differences(result: Result, model: PlanningModel | None) -> Result:
    """Only a result that is `ok` may accuse the model."""
    return replace(result, differences=compare(result, model)) if model and result.status == "ok" else result

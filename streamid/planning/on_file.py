"""The model that a feeder's configuration names."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from streamid.config import FeederConfig
from streamid.errors import StreamidError
from streamid.formats.result import Result
from streamid.planning.compare import compare
from streamid.planning.model import PlanningModel
from streamid.planning.model_file import planning_model
from streamid.planning.opendss import read_script
from streamid.planning.pandapower_file import read_network
from streamid.planning.three_phase_model import planning_model_of


def read_model(path: Path, mapped: Mapping[str, str] | None = None) -> PlanningModel:
    """An OpenDSS script, or else a pandapower network. `mapped` has the model's names for the meters' buses."""
    is_script = path.suffix.lower() == ".dss"
    model = planning_model_of(read_script(path)) if is_script else planning_model(read_network(path))
    return replace(model, mapped=mapped or {})


def configured_model(name: str, config: FeederConfig) -> PlanningModel | None:
    if config.model is None:
        return None
    try:
        model = read_model(Path(config.model), config.model_buses)
        model.find(config.buses)
    except StreamidError as error:
        raise StreamidError(f"feeders.{name}.model: {error}") from None
    return model


def with_differences(result: Result, model: PlanningModel | None) -> Result:
    """Only a result that is `ok` may accuse the model."""
    return replace(result, differences=compare(result, model)) if model and result.status == "ok" else result

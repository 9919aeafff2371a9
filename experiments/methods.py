"""Every method behind one signature, so that a study treats them all alike."""

import importlib
from collections.abc import Mapping
from dataclasses import dataclass

import kbinn_tf as kb
from experiments import protocol
from experiments.observations import PARAMETERS, Estimate, Observations


@dataclass(frozen=True)
class Ours:
    label: str
    options: kb.Options

    def fit(self, observations: Observations, guess: Mapping[str, float]) -> Estimate:
        result = kb.identify(protocol.system_of(observations, guess), protocol.record_of(observations), self.options)
        if result.status == "failed":
            return Estimate({}, status="failed")
        found = {name: result.parameters[name] for name in PARAMETERS}
        return Estimate(
            values={name: each.value for name, each in found.items()},
            log_likelihood=result.log_likelihood,
            std_errors={name: each.std_error for name, each in found.items()},
            network_values={name: each.network_value for name, each in found.items()},
            status=result.status,
        )


@dataclass(frozen=True)
class Peer:
    """Imported on first use, so that only the peers that run need to be installed."""

    label: str
    module: str
    function: str = "fit"

    def fit(self, observations: Observations, guess: Mapping[str, float]) -> Estimate:
        module = importlib.import_module(f"experiments.peers.{self.module}")
        return getattr(module, self.function)(observations, guess)


Method = Ours | Peer

DEFAULT = Ours("kbinn_tf, default", kb.Options())
NETWORKS_ALONE = Ours("kbinn_tf, --norefine", kb.Options(refine=False))
TANH_ALONE = Ours("kbinn_tf, --architecture=mlp --norefine", kb.Options("mlp", refine=False))
ORACLE = Ours("oracle", kb.Options(architecture="none", restarts=0))
SIMULATE_AND_COMPARE = Peer("simulate and compare", "single_shooting", "fit_whole_record")
SINGLE_SHOOTING = Peer("SciPy single shooting", "single_shooting")
MULTIPLE_SHOOTING = Peer("CasADi multiple shooting", "multiple_shooting")
FILTER_LIKELIHOOD = Peer("CasADi filter likelihood", "filter_likelihood")
DEEPXDE = Peer("DeepXDE", "deepxde_pinn")

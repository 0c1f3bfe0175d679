"""Two ways to run nutpie: on our own compiled log-density, or through its public interface."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import nutpie

from bayes_dcssl._support._errors import DataError, warn
from bayes_dcssl._support._progress import working
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.bayes._compat import nutpie_model, quiet_backend
from bayes_dcssl.bayes.sampler._density import Density
from bayes_dcssl.bayes.sampler._native import NativeDensity, copy_callback

Shortcut = Callable[[Density], NativeDensity | None]


@dataclass(frozen=True)
class Run:
    """nutpie's statistics, and a function that gives the model's variables by chain and draw."""

    statistics: Any
    draws: Callable[[], dict[str, Floats]]


class Sampler:
    """NUTS for one model, by the fastest route that works.

    The fast route rests on the internals of nutpie and Numba. If any step of it fails, or its
    log-density is not the model's, the public route takes over. A `shortcut` offers a log-density
    that needs no compiling.
    """

    def __init__(self, model: Any, shortcut: Shortcut | None) -> None:
        self._model, self._shortcut = model, shortcut
        with quiet_backend():
            self.density = Density(model)
        self._native: NativeDensity | None = None
        self._public: Any = None

    def run(self, options: Mapping[str, Any]) -> Run:
        if self._public is None:
            try:
                return self._run_fast(options)
            except (DataError, KeyboardInterrupt, SystemExit, MemoryError):
                raise
            except BaseException as error:  # a panic in Rust is not an Exception
                if "initializ" in str(error).lower():
                    raise _no_start(error) from None
                first_line = str(error).partition("\n")[0]
                reason = f"{type(error).__name__}: {first_line}"
            with quiet_backend(), working("Compiling"):
                # A coefficient with a unit of its own could overflow if it were moved by 1.
                jitter = {rv for rv in self._model.free_RVs if not hasattr(rv.tag, "unit")}
                self._public = nutpie.compile_pymc_model(self._model, jitter_rvs=jitter)
            warn(
                f"The fast sampler cannot run here ({reason}), so nutpie compiled the model "
                "itself. The posterior is the same, but each fit takes longer. Upgrading "
                "bayes-dcssl may mend this.",
                RuntimeWarning,
            )
        result = _wait_for(self._public, options)
        names = [x.name for x in [*self._model.free_RVs, *self._model.deterministics]]
        return Run(result.sample_stats, lambda: {n: result.posterior[n].to_numpy() for n in names})

    def _run_fast(self, options: Mapping[str, Any]) -> Run:
        with quiet_backend(), working("Compiling"):
            self._native = native = self._native or self._compile()
            compiled = _for_nutpie(native)
        result = _wait_for(compiled, options)
        xs = result.posterior["x"].to_numpy()
        if not np.isclose(native(xs[0, -1])[0], result.sample_stats["logp"][0, -1].item()):
            raise ArithmeticError("nutpie did not sample the log-density that it was given")

        def draws() -> dict[str, Floats]:
            with quiet_backend():
                flat = self.density.expand(xs.reshape(-1, native.size))
            return {name: x.reshape(*xs.shape[:2], *x.shape[1:]) for name, x in flat.items()}

        return Run(result.sample_stats, draws)

    def _compile(self) -> NativeDensity:
        native = self._shortcut(self.density) if self._shortcut else None
        if native is not None and self.density.agrees(native):
            return native
        native = self.density.compile()
        if not self.density.agrees(native):
            raise ArithmeticError("its log-density is not the model's")
        return native


def _for_nutpie(native: NativeDensity) -> Any:
    return nutpie_model(
        compiled_logp_func=native.callback,
        compiled_expand_func=copy_callback(),
        user_data=native.table,
        logp_func=native,  # keeps the data alive
        initial_point_func=lambda seed: np.random.default_rng(seed).uniform(-1, 1, native.size),
        n_expanded=native.size,
        shape_info=(["x"], [slice(None)], [(native.size,)]),
        dims={},
        _coords={},
        _n_dim=native.size,
        _shapes={"x": (native.size,)},
    )


def _wait_for(compiled: Any, options: Mapping[str, Any]) -> Any:
    """Run nutpie and wait. Its own waiting would swallow Ctrl-C and return the draws so far."""
    try:
        running = nutpie.sample(compiled, save_warmup=False, blocking=False, **options)
    except (AttributeError, TypeError, ValueError) as error:
        if any(name in str(error) for name in options):
            raise DataError(f"Neither this fit nor nutpie takes that argument: {error}") from None
        raise
    try:
        with working("Sampling"):
            return running.wait()
    except KeyboardInterrupt:
        running.cancel()
        raise


def _no_start(error: BaseException) -> DataError:
    return DataError(
        "The model's log-density is not finite at any starting point that was tried. Scale any "
        f"covariate that runs into the thousands, and try model.debug(). nutpie says: {error}"
    )

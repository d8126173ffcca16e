"""A stopped fit at its training rows, and the summary and predictor that follow from it."""

from dataclasses import dataclass

import numpy as np

from engine.assessment.warnings import diagnose
from engine.errors import Notice
from engine.inputs.settings import IN_SAMPLE_CRITERIA, Settings
from engine.numerics.arrays import Floats
from engine.numerics.progress import Progress
from engine.prediction.calibration import Calibration, LeaveOneOut
from engine.prediction.predictor import Predictor
from engine.stopping.criteria import finite_or_none
from engine.stopping.stopped_fit import StoppedFit
from engine.summary import AutoChoice, Quantiles, SelectionResult, Summary

BACKGROUND_ROWS = 400


@dataclass(frozen=True)
class TrainingFit:
    """beta_k, the fitted values S beta_k, and the leave-one-out errors."""

    stopped: StoppedFit
    beta: Floats
    fitted: Floats
    left_out: LeaveOneOut

    @classmethod
    def of(cls, stopped: StoppedFit, progress: Progress) -> "TrainingFit":
        beta, fitted = stopped.spectrum.beta_and_fitted(stopped.k, progress)
        return cls(stopped, beta, fitted, LeaveOneOut.of(stopped.spectrum, stopped.k, fitted))

    @property
    def residuals(self) -> Floats:
        return self.stopped.spectrum.sample.y - self.fitted

    @property
    def rss(self) -> float:
        return float(self.stopped.spectrum.sample.weights @ self.residuals**2)

    @property
    def freedom(self) -> float:
        return len(self.fitted) - self.stopped.spectrum.df(self.stopped.k)

    @property
    def residual_std(self) -> float:
        """sqrt(RSS / (n - df))"""
        return float(np.sqrt(self.rss / self.freedom)) if self.freedom > 1e-6 else np.inf

    def summary(
        self,
        settings: Settings,
        notices: list[Notice],
        selection: SelectionResult | None,
        auto: AutoChoice | None,
    ) -> Summary:
        stopped, spectrum = self.stopped, self.stopped.spectrum
        sample, criterion = spectrum.sample, settings.criterion or "gcv"
        quantiles = np.quantile(self.residuals, [0, 0.25, 0.5, 0.75, 1]).tolist()
        return Summary(
            features=[feature.name for feature in sample.features],
            settings=settings,
            rows=sample.rows,
            iterations=stopped.k,
            initial_df=spectrum.df(1),
            df=spectrum.df(stopped.k),
            criterion=criterion,
            criterion_value=finite_or_none(stopped.value(criterion)),
            criteria={name: finite_or_none(stopped.value(name)) for name in IN_SAMPLE_CRITERIA},
            residual_std=finite_or_none(self.residual_std),
            residual_quantiles=Quantiles(
                **dict(zip(Quantiles.model_fields, quantiles, strict=True))
            ),
            r_squared=1 - self.rss / sample.total_ss if sample.total_ss else None,
            loo_rmse=finite_or_none(self.left_out.rmse),
            bandwidths=spectrum.pilot.bandwidths,
            penalty=spectrum.pilot.penalty,
            solver="exact" if spectrum.rank is None else "low_rank",
            rank=spectrum.rank,
            lost_df_bound=spectrum.lost_df(stopped.k),
            selection=selection,
            auto=auto,
            warnings=notices + diagnose(stopped, self.left_out, self.residual_std),
        )

    def predictor(self, mean_weight: float) -> Predictor:
        spectrum, k = self.stopped.spectrum, self.stopped.k
        sample, optimism = spectrum.sample, self.stopped.optimism
        target_std = float(np.sqrt(sample.total_ss / (sample.rows - 1)))
        shuffled = np.random.default_rng(0).permutation(sample.rows)
        return Predictor(
            embedding=spectrum.pilot.embedding,
            basis=spectrum.basis,
            coefficients=spectrum.coefficients(k),
            mean=sample.mean,
            low=sample.x.min(axis=0),
            high=sample.x.max(axis=0),
            variance=spectrum.variance(k),
            noise=optimism * (self.residual_std if np.isfinite(self.residual_std) else target_std),
            freedom=max(self.freedom, 1.0),
            calibration=Calibration.of(self.left_out, sample.centred, optimism),
            mean_weight=mean_weight,
            background=sample.x[shuffled[:BACKGROUND_ROWS]],
        )
